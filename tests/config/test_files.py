import resource

import pytest

from throttled.config.exempt import MapFile
from throttled.config.files import MAX_FILE_BYTES
from throttled.config.loader import ConfigError, load_config
from throttled.config.paths import find_admin_socket

RULE = (
    '[throttle.{}]\nfilter = "event=e"\ntype = " User "\naction = "DEFER"\n'
    'buckets = [{{ rate = "1 / 1 Min" }}]\n'
)
SAVED_AS = pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("utf-16-be", "\r"),
        ("utf-32", "\n"),
    ],
)


def write(path, text, **options):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, **options)
    return path


@SAVED_AS
def test_a_config_and_a_map_as_people_save_them(tmp_path, encoding, newline):
    options = {"encoding": encoding, "newline": newline}
    write(
        tmp_path / "users",
        'Zoë@Example.org\n\n  bob  # away\n# cy\n"d e"\n*@staff.example',
        **options,
    )
    path = write(
        tmp_path / "a.toml", '# é\nexempt.users = ["file:users"]\n' + RULE.format("t"), **options
    )
    config = load_config(path)
    assert config.ruleset.throttles["t"].limits.bucket_rules[0].action == "defer"
    assert config.maps[0].entries.members == {"zoë@example.org", "bob", "d e", "@staff.example"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n# caf\xe9\n", "line 2 is not UTF-8 .byte 0xe9.; save the file as UTF-8"),
        (b"ab\0cd", "holds NUL bytes"),
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit"),
    ],
    ids=["latin-1", "binary", "huge"],
)
def test_an_unreadable_file_says_why(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=f"a.toml: {message}"):
        load_config(tmp_path / "a.toml")


def test_includes_merge_in_name_order_with_paths_of_their_own(tmp_path):
    main = write(
        tmp_path / "main.toml", 'include = ["conf.d/*.toml", "*.toml"]\n' + RULE.format("main")
    )
    write(
        tmp_path / "conf.d/2.toml",
        RULE.format("two") + '[throttle.main.override.ann]\naction = "tag"',
    )
    write(tmp_path / "conf.d/1.toml", 'exempt.users = ["file:users"]\n' + RULE.format("one"))
    write(tmp_path / "conf.d/users", "ann")
    config = load_config(main)
    assert list(config.ruleset.throttles) == ["main", "one", "two"]
    assert config.ruleset.throttles["main"].overrides.find("ann").bucket_rules[0].action == "tag"
    assert config.maps[0].path == tmp_path / "conf.d/users"


@pytest.mark.parametrize(
    ("included", "message"),
    [
        (RULE.format("main"), "more.toml: throttle.main.filter: is already set in .*main.toml"),
        (RULE.format("b") + "oops = 1", "more.toml: throttle.b.oops: unknown setting"),
        ('include = ["main.toml"]', "more.toml: include: only the main file may include"),
        ("[broken", "more.toml: not valid TOML"),
        (None, "more.toml: No such file"),
    ],
)
def test_a_mistake_in_an_included_file_names_that_file(tmp_path, included, message):
    main = write(tmp_path / "main.toml", 'include = ["more.toml"]\n' + RULE.format("main"))
    if included:
        write(tmp_path / "more.toml", included)
    with pytest.raises(ConfigError, match=message):
        load_config(main)


def test_a_broken_map_keeps_its_old_entries_until_it_is_mended(tmp_path):
    path = write(tmp_path / "map", "ann")
    file = MapFile(path, "users")
    assert not file.refresh()
    write(path, "bob\ncy, dee")
    assert [file.refresh(), file.refresh()] == [False, True]
    assert 'line 2: "cy, dee" is not one entry' in file.error
    assert file.entries.members == {"ann"}
    write(path, "bob")
    assert [file.refresh(), file.refresh()] == [False, True]
    assert (file.error, file.entries.members) == (None, {"bob"})


def test_a_map_that_changed_while_descriptors_were_out_is_read_afterwards(tmp_path):
    path = write(tmp_path / "users", "ann")
    file = MapFile(path, "users")
    write(path, "bob\ncy")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        tried = [file.refresh() for _ in range(3)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert (tried, file.entries.members) == ([False, True, False], {"ann"})
    assert [file.refresh(), file.refresh()] == [False, True]
    assert (file.error, file.entries.members) == (None, {"bob", "cy"})


def test_the_admin_socket_is_found_in_a_config_with_mistakes(tmp_path):
    path = write(tmp_path / "a.toml", 'base_dir = "run"\noops = 1')
    assert find_admin_socket(path) == tmp_path / "run/admin"
    write(path, 'base_dir = "run"\n[throttle.t]\nfilter = unquoted')
    assert find_admin_socket(path) == tmp_path / "run/admin"
