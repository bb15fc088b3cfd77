"""rust_api.py RELEASED TODAY: whether one folder of rustdoc's pages has all that the other has.

cargo-semver-checks does not follow what a crate re-exports from others, and `ringport` is little
else. Its pages do, so this compares them: each item, member and implemented trait, by signature.
"""

import html
import re
import sys
from pathlib import Path

HEADER = re.compile(r'<h[34] class="code-header">(.*?)</h[34]>', re.DOTALL)
FIELD = re.compile(r'<span id="(?:structfield|variant)\.[^"]*".*?<code>(.*?)</code>', re.DOTALL)
DECLARATION = re.compile(r'<pre class="rust item-decl"><code>(.*?)</code></pre>', re.DOTALL)
# Released signatures that may differ, each below its reason.
ALLOWED = {
    # It now takes any backend's settings, of which `RabbitMq` is one.
    "pub fn with_rabbitmq(Limits,RabbitMq) -> Result<Broker, Error>",
    # `Fault` belongs to an inner crate.
    "impl From<Fault> for Error",
    "fn from(Fault) -> Error",
    # This only lets a constant be a pattern, and no `Error` can be a constant.
    "impl StructuralPartialEq for Error",
}


def plain(markup: str) -> str:
    """A signature without its layout and the names of its parameters, which no caller sees."""
    text = html.unescape(re.sub(r"<[^>]*>", "", markup.replace("<div", " <div")))
    text = re.sub(r"(?<=[(,])\s*(mut )?[a-z_]\w*: ", "", " ".join(text.split()))
    return re.sub(r",? ?(?=\))|ⓘ", "", text).replace("const fn", "fn").strip(" ,")


def signatures(page: Path) -> set[str]:
    # Blanket implementations come last, and are those of whichever crates were compiled.
    text = page.read_text().split('id="blanket-implementations"')[0]
    found = HEADER.findall(text) + FIELD.findall(text)
    if page.name.startswith(("fn.", "type.")):
        found += DECLARATION.findall(text)
    # A trait that a type lacked may come.
    return {plain(it) for it in found if not plain(it).startswith("impl !")}


def losses(released: Path, today: Path) -> list[str]:
    lost = []
    for page in released.rglob("*.*.html"):
        name = page.relative_to(released)
        if not (today / name).exists():
            lost.append(f"{name} is gone")
        else:
            changed = signatures(page) - signatures(today / name) - ALLOWED
            lost += [f"{name}: {it}" for it in changed]
    return sorted(lost)


def main() -> None:
    released, today = map(Path, sys.argv[1:])
    count = sum(len(signatures(page)) for page in released.rglob("*.*.html"))
    if not count:
        sys.exit(f"no signature was found in {released}")
    if lost := losses(released, today):
        sys.exit("\n".join(["released, and now gone or changed:", *lost]))
    print(f"{count} released signatures hold")


main()
