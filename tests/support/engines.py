"""Models in engines: as gridmend compiles them, and as OpenDSS does by itself."""

import opendssdirect

from gridmend.dss.loading.interpreter import read_script
from gridmend.dss.loading.script import run_script


def compile_model(master):
    return run_script(read_script(master)).engine


def plain_opendss(master, *commands):
    """The user's own file, run and solved with nothing of gridmend."""
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    for command in (f'redirect "{master}"', "set maxiterations=100 maxcontroliter=200", *commands, "solve"):
        engine.Text.Command(command)
    return engine
