//! An edit changes the text of its own value, and no other.

use fastrand::Rng;

use super::*;
use crate::data::Step;

const YAML: &str = r#"# The top.
count: 1   # how many
zip: 01234
"quoted key": 'it''s'
home: !ENV HOME
fixed: !!str 5
nothing:
script: |
  one
  two

# Between.
folded: >-
  long
  text
plain: first
  second
base: &base
  rate: 1e-3
  tags: [a, "b", {c: 1, d}, e: 2, é]
train:
  <<: *base
  epochs: &n 3
copy: *base
again: *n
list:
- 1 # one
- - 2
  - 3
-
- name: x
  size: {}
wide: [
  1,  # one
  2,
]
last:
    - .inf
"#;

const JSON: &str = "{\n  \"b\": [1.50, {\"é\": null}, []],\n  \"a\": {\n    \"x\": NaN,\n    \"y\": \"s\"\n  }\n}\n";

/// Sets `path` to the JSON `new`, or removes it.
fn edit(kind: Type, text: &str, path: &Path, new: Option<&str>) -> Result<String> {
    let document = Document::parse(Value::of(kind, text.as_bytes()))?;
    let (mut tree, mut depth) = (document.tree().clone(), path.len());
    match new {
        Some(new) => tree.put(path, 0, json::parse(new.as_bytes())?)?,
        None => depth = tree.remove(path),
    }
    let (value, has_spread) = document.patch(&tree, &[path[..depth].into()])?;
    let edited = Document::parse(value.clone())?;
    assert_eq!(edited.tree().get(&path[..depth]), tree.get(&path[..depth]));
    assert_eq!(*edited.tree() != tree, has_spread);
    Ok(value.as_str()?.into())
}

#[test]
fn only_the_text_of_the_value_changes() {
    for (kind, text, path, new, from, to) in [
        (Type::Yaml, YAML, "count", Some("2.50"), "count: 1 ", "count: 2.50 "),
        (Type::Yaml, YAML, "count", None, "count: 1   # how many\n", ""),
        (Type::Yaml, YAML, "zip", Some(r#""3.10""#), "01234", "\"3.10\""),
        (Type::Yaml, YAML, "'quoted key'", Some(r#""no""#), "'it''s'", "'no'"),
        (Type::Yaml, YAML, "home", Some(r#""PATH""#), "!ENV HOME", "!ENV PATH"),
        (Type::Yaml, YAML, "fixed", Some("6"), "!!str 5", "6"),
        (Type::Yaml, YAML, "nothing.a", Some("[1]"), "nothing:\n", "nothing:\n  a:\n    - 1\n"),
        (Type::Yaml, YAML, "script", Some(r#""x""#), "|\n  one\n  two", "x"),
        (Type::Yaml, YAML, "script", None, "script: |\n  one\n  two\n", ""),
        (Type::Yaml, YAML, "base.rate", Some("2"), "1e-3", "2"),
        (Type::Yaml, YAML, "train.rate", Some("2"), "&n 3\n", "&n 3\n  rate: 2\n"),
        (Type::Yaml, YAML, "base.tags[1]", None, "\"b\", ", ""),
        (Type::Yaml, YAML, "list[0]", None, "- 1 # one\n", ""),
        (Type::Yaml, YAML, "list[3].name", None, "name: x\n  size", "size"),
        (Type::Yaml, YAML, "wide[2]", Some("3"), "  2,\n]", "  2,\n  3,\n]"),
        (Type::Yaml, YAML, "last[1]", Some("NaN"), ".inf\n", ".inf\n    - .nan\n"),
        (Type::Yaml, YAML, "new", Some("true"), ".inf\n", ".inf\nnew: true\n"),
        (Type::Yaml, YAML, "wide[0]", None, "  1,  # one\n", ""),
        (Type::Yaml, YAML, "script", Some(r#""a\n\n b\n""#), "  one\n  two", "  a\n\n   b"),
        (Type::Yaml, "a: [\n 1 # one\n]", "a[1]", Some("2"), "1 # one", "1, # one\n 2,"),
        (Type::Yaml, "a: !Sub | # c\n  x\nb: 1", "a", Some(r#""z""#), "| # c\n  x", "z # c"),
        (Type::Yaml, "a: !GetAZs\nb: 1", "a", Some(r#""us""#), "AZs", "AZs us"),
        (Type::Yaml, "a: !Att\n  - x\nb: 1", "a", Some("1"), "\n  - x", " 1"),
        (Type::Yaml, "a: &a\nb: *a", "a", Some("1"), "&a", "&a 1"),
        (Type::Yaml, "- &a\n  x: 1\n- *a", "[0]", Some(r#"{"z":2}"#), "x: 1", "z: 2"),
        (Type::Yaml, "- &k x: 1\n", "[0]", Some("2"), "&k x: 1", "2"),
        (
            Type::Yaml,
            "d: &d\n  r: !Ref F\n  z: 01234\n  on: yes\n  k: 1\nw: *d",
            "w.k",
            Some("2"),
            "*d",
            "{r: !Ref F, z: 01234, on: yes, k: 2}",
        ),
        (Type::Yaml, "v: 3.1", "v", Some("3.10"), "3.1", "3.10"),
        (Type::Json, "[3.1]", "[0]", Some("3.10"), "3.1", "3.10"),
        (Type::Yaml, "# Empty.", "a", Some("1"), ".", ".\na: 1\n"),
        (Type::Yaml, "a: 1\n---\na: 2 # c\n", "[1].a", Some("3"), "2", "3"),
        (Type::Json, JSON, "a.z", Some("[1,2]"), "\"s\"", "\"s\",\n    \"z\": [1, 2]"),
        (Type::Json, JSON, "a.y", None, ",\n    \"y\": \"s\"", ""),
        (Type::Json, r#"{"b":1}"#, "a.c", Some("2"), "1", r#"1,"a":{"c":2}"#),
    ] {
        assert_eq!(text.matches(from).count(), 1, "{from}");
        for line_break in ["\n", "\r\n"].into_iter().take(1 + usize::from(text.contains('\n'))) {
            let [text, expected] =
                [text, &text.replace(from, to)].map(|it| it.replace('\n', line_break));
            assert_eq!(edit(kind, &text, &Path::parse(path).unwrap(), new), Ok(expected), "{path}");
        }
    }
}

/// A path to a part of `tree`, or to a new entry in one.
fn some_path(mut tree: &Tree, rng: &mut Rng) -> Path {
    let mut steps = Vec::new();
    while steps.is_empty() || rng.u8(..4) > 0 {
        steps.push(match tree {
            Tree::Array(items) => Step::Index(rng.usize(..=items.len())),
            Tree::Object(map) => {
                Step::new(map.get_index(rng.usize(..=map.len())).map_or("new: key", |it| it.0))
            }
            _ => break,
        });
        let Some(inner) = tree.get(&steps[steps.len() - 1..]) else { break };
        tree = inner;
    }
    steps.as_slice().into()
}

#[test]
fn any_run_of_edits_can_be_made_and_spares_the_comment_at_the_top() {
    let values = [
        "1",
        "null",
        r#""no""#,
        r#""a: #b\n""#,
        "[]",
        "{}",
        "[1,[2]]",
        r#"{"z":{"y":[{}]},"a":1}"#,
    ];
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let (kind, text) = if seed % 4 == 0 { (Type::Json, JSON) } else { (Type::Yaml, YAML) };
        let mut text = text.replace('\n', if rng.bool() { "\n" } else { "\r\n" });
        for _ in 0..8 {
            let path = some_path(
                Document::parse(Value::of(kind, text.as_bytes())).unwrap().tree(),
                &mut rng,
            );
            let new = rng.choice(values).filter(|_| rng.u8(..3) > 0);
            let edited = edit(kind, &text, &path, new);
            text = edited.unwrap_or_else(|error| panic!("{error}: {path} = {new:?} in\n{text}"));
        }
        assert!(kind == Type::Json || text.starts_with("# The top."), "{text}");
    }
}
