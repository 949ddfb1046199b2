"""All the generated pages."""

from docs.generate.commands_page import commands_page
from docs.generate.file_pages import FileCatalogue, file_pages
from docs.generate.json_page import JsonCatalogue, json_page
from docs.generate.markdown import Page
from docs.generate.python_page import python_page


def all_pages() -> list[Page]:
    """Each page, as the code now gives it."""
    files, outputs = FileCatalogue(), JsonCatalogue()
    return [commands_page(), *file_pages(files), json_page(outputs), python_page([files, outputs])]
