"""Execute the notebooks, one at a time, and exit with 1 if any fails.

python .ci/run_notebooks.py            leaves the files as they are
python .ci/run_notebooks.py --write    stores the new outputs
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[1]
CELL_SECONDS = 600
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path) -> NotebookNode:
    """The notebook with fresh outputs, from a new kernel."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    # A backend chosen for headless scripts would leave the notebook without pictures.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # Whatever a notebook saves stays out of the repository.
    with tempfile.TemporaryDirectory() as scratch:
        client = NotebookClient(
            notebook,
            timeout=CELL_SECONDS,
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
        )
        if os.name == "posix":  # private socket files, so that the kernel opens no TCP channels
            client.config.KernelManager.transport = "ipc"
            client.config.KernelManager.ip = str(Path(scratch, "kernel"))
        return client.execute(cwd=scratch, env=environment)


def tidy(notebook: NotebookNode) -> None:
    """Drop what belongs to one run or one machine. Warnings go to the terminal instead."""
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type != "code":
            continue
        kept = []
        for output in cell.outputs:
            if output.get("name") == "stderr":  # progress bars are written there too
                print(output.text, end="", file=sys.stderr)
            elif WIDGET not in output.get("data", {}):
                kept.append(output)
        cell.outputs = kept


def local_paths(notebook: NotebookNode) -> list[str]:
    """The folders of this machine that the text of the outputs names."""
    texts: list[str] = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            texts.append(output.get("text", ""))
            texts += [v for kind, v in output.get("data", {}).items() if kind.startswith("text/")]
    folders = {str(ROOT), sys.prefix, str(Path.home()), tempfile.gettempdir()}
    return sorted(name for name in folders if any(name + os.sep in text for text in texts))


def run(path: Path, write: bool) -> bool:
    """Execute one notebook, print the outcome, and return whether it passed."""
    start = time.perf_counter()
    try:
        notebook = execute(path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        problem = str(error)
    else:
        tidy(notebook)
        found = local_paths(notebook)
        problem = f"An output names {', '.join(found)}. Do not print paths." if found else None
        if write and problem is None:
            nbformat.write(notebook, path)
    outcome = "ok" if problem is None else f"FAILED\n{problem}"
    print(f"{path.name:<32}{time.perf_counter() - start:5.0f} s  {outcome}", flush=True)
    return problem is None


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, help="by default all in notebooks/")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    arguments = parser.parse_args()
    paths = arguments.paths or sorted((ROOT / "notebooks").glob("*.ipynb"))
    if not paths:
        parser.error("notebooks/ holds no notebook")
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    passed = [run(path, arguments.write) for path in paths]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
