"""Reaching a model: in this process, through an executor, or over HTTP on one or more replicas."""
