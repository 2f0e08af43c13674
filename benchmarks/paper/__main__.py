"""`python -m benchmarks.paper`"""

from multiprocessing.pool import ThreadPool
from pathlib import Path

from tqdm import tqdm

from benchmarks import paper, study
from benchmarks.paper import experiment, figure, tables


def main() -> None:
    parser = study.parser(paper.__doc__)
    parser.add_argument("--figure", type=Path, default=Path("build/paper_steps.png"))
    options = parser.parse_args()
    size = experiment.QUICK if options.quick else experiment.FULL
    with study.running():
        # Compiling and simulating use one core each, so the examples run side by side.
        names = list(experiment.EXAMPLES)
        with tqdm(total=experiment.RUNS, unit="run") as bar, ThreadPool(len(names)) as pool:
            finished = pool.map(lambda name: experiment.run(name, size, bar), names)
        results = dict(zip(names, finished, strict=True))
        print(f"{size.series} series of each example, drawn at a step of {size.step:g}.")
        tables.show(results)
        figure.draw({name: result.steps for name, result in results.items()}, options.figure)
        print(f"\nFigure 1 is in {options.figure}.")


if __name__ == "__main__":
    main()
