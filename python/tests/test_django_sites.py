"""No site merges with another in a private broker, or splits over two, without a warning."""

import re

import pytest
from support import python

pytestmark = pytest.mark.usefixtures("private_folder")

START = """
    sys.path.insert(0, folder)
    os.environ["DJANGO_SETTINGS_MODULE"] = module
    import django
    django.setup()
"""
USE = """
    from channels.layers import get_channel_layer
    asyncio.run(get_channel_layer().send("jobs", {}))
    print(get_channel_layer().address)
"""
CHECK = """
    from django.core import checks
    print(*(found.id for found in checks.run_checks()))
"""


@pytest.fixture
def site(tmp_path):
    """Writes a settings module, and starts a program with it."""

    def start(module, *program, key="a-secret-key", database="db", configs=({},), extra=""):
        path = tmp_path / f"{module.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        backend = "ringport.django.ChannelLayer"
        layers = {
            alias: {"BACKEND": backend, "CONFIG": it}
            for alias, it in zip(["default", "b"], configs)
        }
        databases = {
            "default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"/srv/{database}"}
        }
        settings = f"SECRET_KEY, DATABASES, CHANNEL_LAYERS = {key!r}, {databases}, {layers}"
        path.write_text(f"{settings}\nINSTALLED_APPS = ['ringport.django']\n{extra}")
        return python(
            "sys.dont_write_bytecode = True", START, *program, folder=str(tmp_path), module=module
        )

    return start


def outcome(process):
    """Its last line, and the ids of its warnings."""
    with process:
        line = process.line()
        assert process.wait() == 0, process.stderr()
        assert all("To cure this" in line for line in process.stderr().splitlines())
        return line, re.findall(r"^ringport\.(W\d+)", process.stderr(), re.MULTILINE)


@pytest.mark.parametrize(
    ("module", "settings", "expected"),
    [
        ("mysite.production", {"key": "another"}, ["W002"]),
        ("mysite.production", {"database": "another"}, ["W002"]),
        ("mysite.production", {"key": "another", "configs": [{"prefix": "own"}]}, []),
        ("mysite.production", {"key": "another", "configs": [{"broker": "own"}]}, []),
        ("mysite.rotated", {"key": "new", "extra": "SECRET_KEY_FALLBACKS = ['a-secret-key']"}, []),
        ("mysite.worker", {}, []),
        ("mysite.both", {"configs": [{}, {}]}, ["W001"]),
        ("mysite.both", {"configs": [{}, {"prefix": "b"}]}, []),
        ("thin", {}, ["W003"]),
        ("unrelated", {"key": "another"}, []),
    ],
)
def test_a_second_site_is_told_at_its_check_and_its_first_use(site, module, settings, expected):
    with site("mysite.staging", USE, "input()") as first:
        first.line()
        checked = " ".join(f"ringport.{it}" for it in expected)
        assert outcome(site(module, CHECK, **settings)) == (checked, [])
        assert outcome(site(module, USE, **settings))[1] == expected


def test_a_named_broker_joins_two_settings_and_no_key_is_written(site, private_folder):
    named = [{"broker": "shop"}]
    first, second = (outcome(site(it, USE, configs=named)) for it in ["mysite.settings", "thin"])
    assert first == second == (str(private_folder / "django+shop.broker"), [])
    [_, _] = records = list((private_folder / ".django-sites").iterdir())
    assert all("secret-key" not in record.read_text() for record in records)


def test_programs_that_configure_their_settings_are_told_apart():
    program = """
        from django.conf import settings
        layers = {"default": {"BACKEND": "ringport.django.ChannelLayer"}}
        settings.configure(SECRET_KEY=key, CHANNEL_LAYERS=layers)
    """
    warnings = [outcome(python(program, USE, key=key))[1] for key in "aab"]
    assert warnings == [[], [], ["W002"]]


def test_a_check_reports_a_mistake_and_starts_nothing(site, private_folder):
    assert outcome(site("mysite.settings", CHECK, configs=[{"hosts": []}, {"prefix": "b"}])) == (
        "ringport.E001",
        [],
    )
    assert not private_folder.exists()
