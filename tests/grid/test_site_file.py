import pytest

from gridmend.files.errors import InputError
from gridmend.files.problems import Refusal
from gridmend.grid.site_file import examine_site, read_site
from tests.support.two_feeders import write_site


def messages(folder, settings):
    with pytest.raises(Refusal) as caught:
        read_site(write_site(folder, settings=settings))
    return [str(problem).removeprefix(f"{folder / 'site.toml'}, ") for problem in caught.value.problems]


def test_all_mistakes_come_together_in_the_order_of_their_lines(tmp_path):
    settings = """\
        mode = "automatic"
        [limits]
        voltage_min = 0.9
        voltage_max_pu = 105
        [cold_load]
        peak = true
        decay_s = -1
        [policy]
        mode = "automatc"
        [der."generator.g"]
        grid_forming = true
        [polcy]
    """
    assert messages(tmp_path, settings) == [
        "line 2: mode is not a known key. It belongs under [policy].",
        "line 4: limits.voltage_min is not a known key. Did you mean 'voltage_min_pu'?",
        "line 5: limits.voltage_max_pu = 105 is not per unit. Write 1.05 for 105%.",
        "line 7: cold_load.peak should be a number, not true.",
        "line 8: cold_load.decay_s should be greater than 0, not -1.",
        "line 10: policy.mode should be 'automatic', 'advisory' or 'off', not 'automatc'. Did you mean 'automatic'?",
        'line 11: der."generator.g": a grid-forming unit needs both p_max_kw and q_max_kvar.',
        "line 13: polcy is not a known key. Did you mean 'policy'?",
    ]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("format = 2", "not one that this gridmend reads"),
        ('name = "a/b"', "MQTT topic"),
        ('[policy]\nname = "a"', "at the top of the file"),
        ("[policy]\nStep_S = 1", "Did you mean 'step_s'?"),
        ('[policy]\nstep_s = "2 s"', "no unit"),
        ("[policy]\nstep_s = nan", "finite"),
        ('[priority]\n"load.a" = 2\n"LOAD.A" = 3', "given twice"),
        ("[limits]\nvoltage_min_pu = 1.06", "must be below"),
        ("[[policy]]", "should be a table"),
        ("[devices]\nremote = [1]", "remote[0] should be text"),
        ('[der."generator.g"]\npmax_kw = 5', "Did you mean 'p_max_kw'?"),
        ("[policy]\nstep_s = 2,5", "decimal point"),
        ("[policy]\nassume_normal = True", "lower case"),
        ("[policy]\nmode = automatic", '"quotes"'),
        ("[policy]\n[policy]", "given twice"),
        ("; a comment", "begins with #"),
        ("[devices]\nremote = [", "not valid TOML"),
        ("x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(tmp_path, settings, cause):
    (message,) = messages(tmp_path, settings)
    assert cause in message


def test_several_lines_that_are_not_toml_come_together(tmp_path):
    found = messages(tmp_path, "[policy]\nstep_s = 2,5\nsettle_s = 1\nassume_normal = yes\n")
    assert [message.partition(":")[0] for message in found] == ["line 3", "line 5"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, caplog, encoding):
    write_site(tmp_path / "new models")
    text = 'name = \u201csüd\u201d\r\nmodel = ".\\New Models\\master.DSS" # 20 °C\r\n'
    (tmp_path / "site.toml").write_bytes(text.encode(encoding))
    site = read_site(tmp_path / "site.toml")
    assert (site.name, site.model) == ("süd", tmp_path / "new models" / "Master.dss")
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_a_stray_byte_in_a_comment_leaves_the_names_alone(tmp_path):
    path = write_site(tmp_path, settings='name = "süd"\n')
    path.write_bytes(path.read_bytes() + b"# 20 \xb0C")
    assert read_site(path).name == "süd"


@pytest.mark.parametrize(
    "written", [r'"feeders\north\Master.dss"', r'"feeders\\north\\Master.dss"', r"'feeders\north\Master.dss'"]
)
def test_backslashes_in_the_model_are_never_escapes(tmp_path, written):
    write_site(tmp_path / "feeders" / "north")
    (tmp_path / "site.toml").write_text(f"model = {written}")
    assert read_site(tmp_path / "site.toml").model == tmp_path / "feeders" / "north" / "Master.dss"


def test_what_can_mean_only_one_thing_is_accepted(tmp_path):
    settings = """\
        [limits.amps]
        Line.Brk_A = 480
        [devices]
        remote = " Line.SW* "
        [priority]
        load.a4 = 10
        [policy]
        mode = "Automatic"
        [der.generator.g]
        p_max_kw = 5
    """
    site = read_site(write_site(tmp_path, settings=settings))
    assert (site.limits.amps, site.priority) == ({"line.brk_a": 480}, {"load.a4": 10})
    assert (site.devices.remote, site.policy.mode, site.der["generator.g"].p_max_kw) == (("line.sw*",), "automatic", 5)


def test_the_right_settings_survive_for_further_checks(tmp_path):
    site, problems = examine_site(write_site(tmp_path, settings="[policy]\nstep_s = 0\nsettle_s = 7"))
    assert (site.policy.step_s, site.policy.settle_s, len(problems)) == (2, 7, 1)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sight.toml", "no such file. Did you mean 'site.toml'"),
        (".", "is a folder"),
        ("Master.dss", "gridmend init"),
        ("empty.toml", "model is missing"),
        ("lost.toml", "line 1: model: Mastr.dss was not found.*Did you mean 'Master.dss'"),
        ("binary.toml", "not a text file"),
    ],
)
def test_a_file_that_is_no_site(tmp_path, name, cause):
    write_site(tmp_path)
    (tmp_path / "empty.toml").write_text("")
    (tmp_path / "lost.toml").write_text('model = "Mastr.dss"')
    (tmp_path / "binary.toml").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=cause):
        read_site(tmp_path / name)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('[protection.devices."line.a"]\ngroups.1 = { phase_amps = 9 }', "group 1 is its normal group"),
        ('[protection.devices."line.a"]\ndirection = "forwards"', "Did you mean 'forward'?"),
        ('[protection.units."generator.g"]\nfault_amps = 9\nearth_fault_amps = 9', "needs earthed = true"),
        ("[load_profile]\ndaily = [45, 100]", "write 0.8 for 80%"),
        ('timezone = "Mars/Olympus"', "there is no time zone"),
        ("[policy]\nmax_loop_s = 5", "It belongs under [closed_transition]"),
    ],
)
def test_a_mistake_in_protection_or_a_profile_is_named(tmp_path, settings, cause):
    (message,) = messages(tmp_path, settings)
    assert cause in message
