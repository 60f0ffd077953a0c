"""Time and memory of `read`, at 100,000 rows and at ten times as many.

Run `python tests/benchmarks/reading.py`. Each read has a fresh process. Time is CPU time, the least of the
interleaved repeats, and memory is the growth of the peak resident size.
"""

import argparse
import concurrent.futures
import io
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from smcframe.data.readers import read


def write(form, rows, path):
    values = np.random.default_rng(1).normal(1000, 300, (rows, 2)).round(2)
    frame = pd.DataFrame(values, pd.date_range("2020-01-01", periods=rows, freq="min", name="date"), ["a", "b"])
    if form == "csv":
        frame.to_csv(path)
    elif form == "european":  # UTF-16, decimal commas, day first, newest first
        frame[::-1].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="utf-16")
    elif form == "whitespace":
        np.savetxt(path, values)
    else:
        frame.to_excel(path, engine="openpyxl")


def measure(path, rows):
    read(io.StringIO("date,y\n2020-01-01,1\n2020-01-02,2\n"))  # imports are not the reader's work
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.thread_time()
    frame = read(path)
    seconds = time.thread_time() - start
    done.set()
    assert frame.shape == (rows, 2)
    return seconds, (max(sizes) - sizes[0]) / 1e6


def fresh(function, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", default=["csv", "european", "whitespace", "xlsx"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    sizes = (options.rows // 10, options.rows)
    print(f"{'form':12}{'rows':>10}{'seconds':>9}{'MB':>7}{'time ratio':>12}{'memory ratio':>14}")
    for form in options.forms:
        with tempfile.TemporaryDirectory() as folder:
            paths = {rows: Path(folder, f"{rows}.{form}") for rows in sizes}
            for rows, path in paths.items():
                write(form, rows, path)
            runs = [[fresh(measure, paths[rows], rows) for rows in sizes] for _ in range(options.repeats)]
        small, large = np.min(runs, axis=0)
        ratios = large / small
        print(f"{form:12}{options.rows:10,}{large[0]:9.2f}{large[1]:7.0f}{ratios[0]:12.1f}{ratios[1]:14.1f}")


if __name__ == "__main__":
    main()
