"""A small model, as text, for tests that change how it is saved or break it."""

LINES = """\
New Linecode.main nphases=3 r1=0.2 x1=0.4 r0=0.6 x0=1.2 units=km normamps=300 emergamps=450
New Line.brk_a bus1=sub bus2=a1 switch=yes normamps=600 emergamps=900
New Line.a12 bus1=a1 bus2=a2 linecode=main length=1 units=km
New Line.sw_a bus1=a2 bus2=a3 switch=yes normamps=600 emergamps=900
New Line.a34 bus1=a3 bus2=a4 linecode=main length=1 units=km
New Line.brk_b bus1=sub bus2=b1 switch=yes normamps=600 emergamps=900
New Line.b12 bus1=b1 bus2=b2 linecode=main length=1 units=km
New Line.tie bus1=a4 bus2=b2 switch=yes normamps=600 emergamps=900
"""
LOADS = """\
New Load.a2 bus1=a2 kv=12.47 kw=300 kvar=100
New Load.a4 bus1=a4 kv=12.47 kw=500 kvar=150
New Load.b2 bus1=b2 kv=12.47 kw=700 kvar=200
"""
CIRCUIT = "Clear\nNew Circuit.two basekv=12.47 bus1=sub pu=1.02\n"
BASES = "Set VoltageBases=[12.47]\nCalcVoltageBases\n"
OPEN_TIE = "Open Line.tie 1\n"
MASTER = CIRCUIT + LINES + LOADS + BASES + OPEN_TIE
NEXT_LINE = MASTER.count("\n") + 1  # the number of the first line appended to MASTER


def write_site(folder, master=MASTER, settings=""):
    """Gives the site file; the model is Master.dss beside it."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "Master.dss").write_text(master, encoding="utf-8")
    (folder / "site.toml").write_text(f'model = "Master.dss"\n{settings}', encoding="utf-8")
    return folder / "site.toml"
