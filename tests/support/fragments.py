"""Every stream reader must give the same answer however its input is cut."""


def read_in_fragments(make_reader, data):
    """Feed `data` whole, a byte at a time and in sevens; return the answer that all agree on.

    A reader has `feed(bytes)`, which returns what those bytes completed.
    """
    answers = []
    for size in (max(len(data), 1), 1, 7):
        reader = make_reader()
        pieces = (data[start : start + size] for start in range(0, len(data), size))
        answers.append([item for piece in pieces for item in reader.feed(piece)])
    assert answers[1] == answers[0]
    assert answers[2] == answers[0]
    return answers[0]
