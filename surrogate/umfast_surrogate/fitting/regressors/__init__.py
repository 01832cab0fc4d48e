"""The kinds of model that are fitted to a task. Each gives candidates."""
