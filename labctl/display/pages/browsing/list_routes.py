"""The live list of runs. Its one form searches, turns pages, and sends two runs to be compared."""

from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from labctl.display.pages.browsing.run_list import ListPage, RunList
from labctl.display.pages.browsing.run_search import Search
from labctl.display.pages.reports.render import render
from labctl.display.pages.serving.reader import Reader
from labctl.errors import InputError, StoreError
from labctl.store.runs import RunStore


def routes(reader: Reader) -> list[Route]:
    """The route /runs. `Search` describes its query."""
    run_list = RunList()

    def runs(request: Request) -> Response:
        search, wants_comparison = (
            Search.of(request.query_params),
            "compare" in request.query_params,
        )
        if wants_comparison and len(search.ticked) == 2:
            return RedirectResponse("/compare?first={}&second={}".format(*search.ticked), 303)
        mistakes = search.mistakes()
        page, problem, status = ListPage(), "", 400 if mistakes else 200
        # The form stays even if the database cannot be read, so that nothing typed is lost.
        try:
            if reader.path.exists() and not mistakes:
                with reader.database() as database:
                    page = run_list.page(RunStore(database), search)
        except (InputError, StoreError) as error:
            problem, status = str(error), 503
        html = render(
            "lists.html",
            search=search,
            mistakes=mistakes,
            problem=problem,
            page=page,
            wants_comparison=wants_comparison,
            path=reader.path,
            live=True,
        )
        return HTMLResponse(html, status)

    return [Route("/runs", runs)]
