"""`gpfem examples`."""

from gpfem.problem import examples


def show_examples(name: str | None) -> int:
    if name is not None:
        print(examples.text(name), end="")
        return 0
    titles = examples.names()
    width = max(map(len, titles))
    for example, title in titles.items():
        print(f"{example:<{width}}  {title}")
    return 0
