"""The sequencer: the only writer.

An acknowledgement must mean "on disk", and an fsync for each report would cap the gateway at a few
thousand a second. Acknowledging first and writing later is fast, and loses trades. So the sequencer
takes whatever is waiting, decides each input in order, and logs them all with one fsync. Only
then is anything told to anyone. The busier it is, the larger and cheaper its batches become.

`sequencer` does that for one batch, and `child` all day, in a process that `launch` starts.
`process` is the event loop's end of the `wire` between them. `payloads` takes the password out of a
report first.
"""
