from tests.docs.pages import pages


def test_the_manual_stays_under_50000_words():
    assert sum(len(page.read_text().split()) for page in pages()) < 50_000
