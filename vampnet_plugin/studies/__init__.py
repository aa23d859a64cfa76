"""Many fits: ensembles, scans, comparisons and conditions."""

from vampnet_plugin.importing import collector_paused

with collector_paused():  # a worker's imports begin here, when it unpickles its first task
    import deeptime  # noqa: F401
