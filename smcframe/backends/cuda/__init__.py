"""The filter on an NVIDIA GPU, from the same lowered graphs and the same emitters as on the CPU.

Start at `loop_codegen`, which writes the one kernel. A `group` of threads takes a filter through its steps, each
thread running the model's `stages` on its own particles, and `summaries` describes the clouds. `threads` holds all
that is particular to a GPU's code, and `driver` all that is particular to its driver. The engine sees `backend`.
"""
