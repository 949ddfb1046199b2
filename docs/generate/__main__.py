"""`python -m docs.generate`."""

from cyclopts import App, Parameter

from docs.generate.pages import all_pages
from docs.generate.project import REFERENCE

app = App("python -m docs.generate", default_parameter=Parameter(negative=()), version_flags=())


@app.default
def generate(*, missing: bool = False) -> int:
    """Write the generated pages of docs/reference.

    Args:
        missing: Write nothing, and list each key, flag and public name that has no description.
    """
    pages = all_pages()
    if missing:
        places = sorted({place for page in pages for place in page.missing})
        print("\n".join(places) or "Everything has a description.")
        return int(bool(places))
    for page in pages:
        (REFERENCE / page.file_name).write_text(page.text(), encoding="utf-8", newline="\n")
        print(f"Wrote docs/reference/{page.file_name}")
    return 0


if __name__ == "__main__":
    app()
