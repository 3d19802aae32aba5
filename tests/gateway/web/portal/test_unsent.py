"""What is typed into a form outlasts the login under which the form was opened."""

import pytest
from msgspec.structs import replace
from starlette.datastructures import FormData

from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from gateway.web.portal.unsent import MOST_FORMS, UnsentForms, account_mark
from tests.gateway.web.portal.trading import CUSIP, journaled, page_of, put_customer
from tests.support.portal import ACCOUNTS, PortalClient

TRADE = {
    "side": "Sell",
    "capacity": "PRIN",
    "cusip": CUSIP,
    "par": "10000",
    "price": "99.5",
    "trade_time": "09:25",
}


@pytest.fixture(scope="module")
def gateway(serve_portal):
    return serve_portal("portal.sessions_per_user=1")


def end_login(gateway, user):
    """A second login takes the place of the first, whose cookie stays as it was."""
    PortalClient(gateway, user)


def test_a_trade_comes_back_as_typed_and_is_sent_only_when_asked(gateway, browser):
    page, before = browser(gateway, "ABCD", scripts=False), journaled(gateway)
    page.get_by_role("link", name="Report a trade").click()
    for name, value in (TRADE | {"xref": "LUNCH"}).items():
        field = page.locator(f"#{name}")
        field.select_option(value) if name in ("side", "capacity") else field.fill(value)
    end_login(gateway, "ABCD")
    page.get_by_role("button", name="Report the trade").click()
    assert "Log in to return to it" in page.get_by_role("alert").inner_text()
    page.get_by_label("Account").fill("ABCD")
    for password in ("wrong", ACCOUNTS["ABCD"][1]):
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Log in").click()
    assert "was not taken" in page.get_by_role("status").inner_text()
    assert {name: page.input_value(f"#{name}") for name in TRADE} == TRADE
    assert journaled(gateway) == before
    page.get_by_role("button", name="Report the trade").click()
    assert "LUNCH is reported" in page.get_by_role("status").inner_text()
    page.go_back()
    assert page.input_value("#xref") == ""


def test_a_form_outlasts_a_login_in_another_tab(gateway):
    client, before = PortalClient(gateway, "ABCD"), journaled(gateway)
    fields = client.get("/portal/new").fields | TRADE | {"xref": '"><b>'}
    client.post("/portal/logout")
    client.log_in("ABCD")
    page = client.post("/portal/new", fields, {"Sec-Fetch-Site": "same-origin"})
    assert (page.fields["xref"], page.fields["csrf"]) == ('"><b>', client.csrf)
    assert "was not taken" in page.text and journaled(gateway) == before


def test_another_account_is_not_shown_the_form(gateway):
    client = PortalClient(gateway, "ABCD")
    fields = client.get("/portal/new").fields | TRADE | {"xref": "SECRET"}
    end_login(gateway, "ABCD")
    page = client.log_in("WXYZ", path=client.post("/portal/new", fields).path)
    assert "SECRET" not in page.html and "cannot be shown" in page.text


def test_a_form_that_was_taken_before_the_login_ended_is_not_offered_again(gateway):
    client = PortalClient(gateway, "ABCD")
    fields = client.get("/portal/new").fields | TRADE | {"xref": "ONCE"}
    client.post("/portal/new", fields)
    before = journaled(gateway)
    end_login(gateway, "ABCD")
    page = client.log_in("ABCD", path=client.post("/portal/new", fields).path)
    assert "ONCE is reported" in page.text and "not taken" not in page.text
    assert journaled(gateway) == before


def test_a_correction_still_knows_the_terms_that_it_was_opened_on(gateway):
    put_customer(gateway, "MOVED")
    client = PortalClient(gateway, "ABCD")
    path = f"{page_of(gateway, 'MOVED')}/correct"
    fields = client.get(path).fields | {"price": "98"}
    end_login(gateway, "ABCD")
    put_customer(gateway, "MOVED", par="25000,", record="MDFC")
    page = client.log_in("ABCD", path=client.post(path, fields).path)
    assert "changed after you opened the form" in page.text
    assert (page.fields["price"], page.fields["par"].replace(",", "")) == ("98", "25000")


def test_a_form_outlasts_an_expired_password(gateway):
    account = new_account("EFGH", Role.DEALER, "first-password")
    with commands_for(gateway.site) as run:
        run(AddAccount(replace(account, password_set_at=0)))
    client = PortalClient(gateway, "EFGH", "first-password")
    change = client.post("/portal/new", TRADE)
    assert "to return to it" in change.text
    new = {"current": "first-password", "new": "second-password", "again": "second-password"}
    assert client.post(change.path, new).fields["price"] == "99.5"


def test_forms_are_kept_in_bounded_number_for_a_bounded_time():
    now = 0
    forms, form = UnsentForms(10, lambda: now), FormData(csrf=account_mark("ABCD"))
    first, second, third, *_ = [forms.keep("/a", form) for _ in range(MOST_FORMS + 1)]
    assert (forms.take(first, "/a", "ABCD"), forms.take(second, "/b", "ABCD")) == (None, None)
    assert [forms.take(second, "/a", "ABCD") for _ in range(2)] == [form, None]
    now = 10
    assert forms.take(third, "/a", "ABCD") is None
