"""Which regressors are fitted to a task, and how their candidates become one."""
