//! A value is what the user wrote.

use super::*;

/// A project whose cell `c` is the two-way file `name`, and whose job `seen` copies it.
fn two_way(name: &str, contents: &str) -> Home {
    let home = project(&format!(
        "cells.c = {{ file = '{name}', output = '{name}' }}\n\
         transformers.seen = {{ inputs = ['c'], shell = 'cp c RESULT' }}"
    ));
    home.write(name, contents);
    home
}

#[track_caller]
fn read(home: &Home, accessor: &str) -> String {
    home.graph("run", &["-q", "--print", accessor]).text()
}

#[test]
fn a_job_gets_keys_in_their_order_and_runs_again_for_another() {
    let cases = [
        ("c.json", r#"{"name":"City","amount":1}"#, r#"{"amount":1,"name":"City"}"#),
        ("c.yaml", "name: City\namount: 1\n", "amount: 1\nname: City\n"),
    ];
    for (name, first, swapped) in cases {
        let home = two_way(name, first);
        assert_eq!(home.computes("seen", &[], 1), first);
        home.write(name, swapped);
        assert_eq!(home.computes("seen", &[], 1), swapped);
    }
}

#[test]
fn a_set_changes_only_its_own_value_in_a_two_way_file() {
    let yaml = "# Settings\nzip: 01234  # as printed\npython: 3.10\nbucket: !Ref Logs\n\n\
                base: &base {size: 1, 'quoted': \"x\"}\nlist:\n  - one\n  - two\ntext: |\n  kept\n";
    let json = "{\n  \"z\": 1.50,\n  \"list\": [ 1,2 ],\n  \"big\": 1e400\n}\n";
    let cases = [
        ("c.yaml", yaml, "c.base.size=2", "size: 1", "size: 2"),
        ("c.yaml", yaml, "c.list[1]=three", "- two", "- three"),
        ("c.yaml", yaml, "c.list[2]=more", "- two\n", "- two\n  - more\n"),
        ("c.yaml", yaml, "c.new=1", "  kept\n", "  kept\nnew: 1\n"),
        ("c.json", json, "c.list[0]=7", "[ 1,", "[ 7,"),
        ("c.json", json, "c.new=true", "1e400", "1e400,\n  \"new\": true"),
    ];
    for (name, before, setting, old, new) in cases {
        let home = two_way(name, before);
        home.graph("run", &["-q", "--set", setting]).text();
        assert_eq!(home.read(name).unwrap(), before.replace(old, new), "{setting}");
    }
}

#[test]
fn scalars_are_those_of_yaml_1_2() {
    let cases = [
        ("07", "7"),
        ("0o17", "15"),
        ("0x1F", "31"),
        ("2023_01", r#""2023_01""#),
        ("0b11", r#""0b11""#),
        ("1:30", r#""1:30""#),
        ("no", r#""no""#),
        ("True", "true"),
        ("~", "null"),
        ("'7'", r#""7""#),
        ("!!str 7", r#""7""#),
    ];
    let home = project("cells.c.file = 'c.yaml'\ncells.j = { from = 'c', type = 'json' }");
    home.write("c.yaml", cases.map(|it| format!("- {}\n", it.0)).concat());
    assert_eq!(read(&home, "j"), format!("[{}]", cases.map(|it| it.1).join(",")));
}

#[test]
fn a_setting_over_a_string_stays_as_it_was_typed() {
    let home = project("cells.c.value = { version = '3.9', size = 1 }");
    let options = ["--set=c.version=3.10", "--set=c.size=2.5"];
    assert_eq!(home.computes("c", &options, 0), r#"{"version":"3.10","size":2.5}"#);
}

#[test]
fn an_unusual_number_leaves_the_other_keys_readable_and_keeps_its_digits() {
    let huge = "1267650600228229401496703205376";
    for (name, number) in [
        ("c.yaml", ".inf"),
        ("c.yaml", ".nan"),
        ("c.yaml", "7e013608"),
        ("c.yaml", huge),
        ("c.json", "NaN"),
        ("c.json", "-Infinity"),
        ("c.json", "7e013608"),
        ("c.json", huge),
    ] {
        let home = two_way(name, &format!(r#"{{"odd": {number}, "plain": 3}}"#));
        assert_eq!(read(&home, "c.plain"), "3", "{number}");
        assert_has(&read(&home, "seen"), &[number]);
    }
}

#[test]
fn many_aliases_are_read_and_those_that_multiply_are_refused() {
    let rows: String = (0..3000).map(|n| format!("k{n}: {{<<: *base, n: {n}}}\n")).collect();
    let home = two_way("c.yaml", &format!("base: &base {{size: 5}}\n{rows}"));
    assert_eq!(read(&home, "c.k2999.size"), "5");

    let level = |n: u32| format!("l{n}: &l{n} [{}]\n", format!("*l{}, ", n - 1).repeat(9));
    home.write("c.yaml", format!("l0: &l0 x\n{}", (1..20).map(level).collect::<String>()));
    home.graph("run", &["-q", "--print=c.l0"]).fails(1, &["its aliases stand for over"]);
}
