import gc
import subprocess
import sys
import weakref

import pytest

import vampnet_plugin as vp

FIRST_USE = """
import gc, vampnet_plugin as vp
mine = []
{}
vp.VAMPNetEnsemble
print(gc.isenabled(), any(each is mine for each in gc.get_objects()))
"""


@pytest.mark.parametrize(("setting", "state"), [("", "True True"), ("gc.disable(); gc.freeze()", "False False")])
def test_first_use_leaves_the_garbage_collector_as_the_caller_set_it(setting, state):
    script = FIRST_USE.format(setting)
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == state


def test_later_uses_do_not_age_the_callers_garbage():
    first = vp.VAMPNet
    gc.collect()

    def garbage():
        pass

    garbage.cycle, reference = garbage, weakref.ref(garbage)
    del garbage
    assert vp.VAMPNet is first
    gc.collect(1)
    assert reference() is None
