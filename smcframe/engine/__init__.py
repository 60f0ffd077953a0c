"""The filter: its state, its step, its summaries, and the interfaces of the parts that it calls.

Start at `step.next_cloud`, which is one step of a particle filter, and then read `filter`, the loop around it,
and `run`, which keeps a filter's state and saves it.
`interfaces` says what a proposal, a resampler, a smoother and a back end must do, and `parallel` what an executor
must. Nothing here names a concrete part: `registry` finds those by name.
"""
