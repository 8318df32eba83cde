"""Reads the manual for tests/manual.sh.

manual.py check VPEC PAGE...    Checks links, vpec's subcommands and flags, and quoted messages.
manual.py commands PAGE         Prints the lines of the blocks that are to be run.
"""

import functools
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(
    r"^(<!-- not run: [^\n]+ -->\n)?( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL
)
SPAN = re.compile(r"``(.+?)``|`([^`]+)`")
# What `vpec cp` runs at the far end. No help lists it.
HIDDEN = {"cp-server", "cp-detour"}


def blocks(page: Path) -> Iterator[tuple[str, bool, str]]:
    """Each block's language, whether it is excused from running, and its text."""
    for excuse, _, language, text in FENCE.findall(page.read_text()):
        yield language, bool(excuse), text


def prose(page: Path) -> str:
    return FENCE.sub("", page.read_text())


def spans(text: str) -> list[str]:
    return [(double or single).strip() for double, single in SPAN.findall(text)]


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page: Path) -> Iterator[str]:
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if "://" in link:
            continue
        if not target.exists():
            yield f"the link to {link} leads to no file"
        elif anchor and anchor not in anchors(target):
            yield f"the link to {link} leads to no heading"


@functools.cache
def usage(*command: str) -> tuple[set[str], set[str]]:
    """The subcommands and the flags that a command's help lists."""
    text = subprocess.check_output([*command, "--help"], text=True)
    listing = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    flags = re.findall(r"^ {2,6}(-\w)?(?:, )?(--[\w-]+)?", text, re.MULTILINE)
    aliases = re.findall(r"-[\w-]+", " ".join(re.findall(r"\[alias(?:es)?: (.*?)\]", text)))
    return set(re.findall(r"^  (\S+)", listing, re.MULTILINE)), {*sum(flags, ()), *aliases}


def calls(line: str) -> Iterator[list[str]]:
    """The arguments of each vpec in a line of shell, even one that is quoted for another program."""
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    found: list[list[str]] = []
    arguments: list[str] = []
    for word in lexer:
        is_first = all(it in ("$", "sudo", "do") or "=" in it for it in arguments)
        if word == "vpec" and is_first or word.endswith("/bin/vpec"):
            found.append(arguments := [])
        elif word and word[0] in "|&;<>()":
            arguments = []
        else:
            arguments.append(word)
            if quoted := re.search(r"(?:^|=)(vpec .*)", word):
                yield from calls(quoted[1])
    yield from found


def unknown_words(vpec: str, arguments: list[str]) -> Iterator[str]:
    command, typed, may_be_value = [vpec], [], False
    for word in arguments:
        subcommands = usage(*command)[0]
        if word.startswith("--"):
            typed.append(word.partition("=")[0])
        elif re.fullmatch(r"-[a-zA-Z]+", word):
            typed += [f"-{letter}" for letter in word[1:]]
        elif word in subcommands - {"help"}:
            command.append(word)
        elif subcommands and not (may_be_value or word.isupper() or word in HIDDEN):
            yield word
            return
        may_be_value = word.startswith("-")
    yield from (flag for flag in typed if flag not in usage(*command)[1])


def wrong_commands(vpec: str, page: Path) -> Iterator[str]:
    lines = [span for span in spans(prose(page)) if span.startswith("vpec ")]
    for language, _, text in blocks(page):
        joined = text.replace("\\\n", " ").splitlines()
        if language == "sh":
            lines += joined
        elif language == "console":
            lines += [line for line in joined if line.startswith("$ ")]
    for line in lines:
        # Only those lines, since the text of a here-document need not be shell.
        for arguments in calls(line) if "vpec" in line else []:
            for word in unknown_words(vpec, arguments):
                yield f"vpec has no {word}, in: {line}"
    for line in re.findall(r"^ {4,}vpec .*", prose(page), re.MULTILINE):
        yield f"this is in no block marked sh, so it would never run: {line.strip()}"


def wrong_messages(page: Path) -> Iterator[str]:
    """Those in the first column of the page's tables that the source does not have."""
    files = (file.read_text().partition("\nmod tests {")[0] for file in ROOT.glob("src/**/*.rs"))
    source = re.sub(r"\\\n\s*|^\s*//.*", "", "\n".join(files), flags=re.MULTILINE)
    for cell in re.findall(r"^\| (`.*?) \|", prose(page), re.MULTILINE):
        for message in spans(cell):
            if not re.search(".*".join(map(re.escape, message.strip("…").split("…"))), source):
                yield f"the source has no message like: {message}"


def check(vpec: str, pages: list[Path]) -> bool:
    is_sound = True
    for page in pages:
        flaws = [*broken_links(page), *wrong_commands(vpec, page)]
        if page.name == "trouble.md":
            flaws += wrong_messages(page)
        for flaw in flaws:
            print(f"failed: {page.name}: {flaw}", file=sys.stderr)
            is_sound = False
    return is_sound


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["check", vpec, *pages]:
            sys.exit(not check(vpec, [Path(page) for page in pages]))
        case ["commands", page]:
            for language, is_excused, text in blocks(Path(page)):
                if language == "sh" and not is_excused:
                    print(text, end="")
        case _:
            sys.exit(__doc__)
