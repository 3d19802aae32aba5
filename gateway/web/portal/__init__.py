"""The web portal: server-rendered pages, on the web port under /portal/.

To add a page:

1. Add its row to `access.PAGES`, which says who may open it, on what kind of site, and what the
   navigation calls it. `middleware.Portal` enforces it, and there is no other way to get a route.
2. Write the handler that the row names, an async function of a `PortalRequest`. Its module is
   imported at the first request. It takes whose data to show from `request.account`, never from the
   query or the form.
3. Write a template that extends `base.html`, with the macros of `parts.html`. The content security
   policy forbids inline script and `style` attributes: put a file in `static/`, and link to it
   from the block `head` with `static("name.css")`.
4. Add the path to `EXPECTED` in tests/gateway/web/portal/test_access.py.

A form that reports must show itself, and not send, when `request.is_restored`: see `unsent`.

It may use what `web` may. A page reaches the gateway through `request.context` and `.backend`.
"""
