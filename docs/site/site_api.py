"""The pages under docs/api/, written at each build from the public names and their docstrings."""

import inspect
import re
import shutil

import gymnasium
from docutils import nodes
from gymnasium.envs.registration import load_env_creator
from sphinx.addnodes import pending_xref

import sarl
import sarl_envs
from sarl.support.docstrings import with_inherited_arguments

# A name of `sarl` goes on the page that has its module, or else on the first. Each submodule has a
# page of its own.
PAGES = {
    "Training": (),
    "Each learner and explorer": ("sarl.learners",),
    "Diagnoses and pictures": ("sarl.diagnostics", "sarl.reporting"),
    "Studies and tuning": ("sarl.study",),
    "Models and files": ("sarl.mdp", "sarl.files", "sarl.solvers", "sarl.gym.solving"),
    "Grading": ("sarl.grading",),
}
PARENTS = (sarl.extend, sarl.schedules)
MODULES = (sarl, sarl.sa, *PARENTS)
MEMBERS = ":members:\n   :inherited-members: Env, Wrapper, tuple, BaseException, Generic, Protocol"


def entry(path, own):
    if inspect.isroutine(own):
        return f".. autofunction:: {path}\n"
    if not inspect.isclass(own) or not own.__module__.startswith("sarl"):
        return f".. py:data:: {path}\n"  # a constant, an alias or a module: no docstring of ours
    # The methods that all learners share, or all schedules, stand once: under their public parent.
    public = [getattr(module, name) for module in PARENTS for name in module.__all__]
    shared = any(base in public for base in own.__mro__[1:])
    options = ":show-inheritance:" if shared else MEMBERS
    if shared and path.startswith("sarl.extend"):
        options += "\n   :members:"
    return f".. autoclass:: {path}\n   {options}\n"


def entries():
    """Return each page's entries, by its title."""
    pages = {title: [] for title in PAGES}
    for name in sarl.__all__:
        own = getattr(sarl, name)
        if inspect.ismodule(own):
            paths = {f"sarl.{name}.{member}": getattr(own, member) for member in own.__all__}
            pages[f"sarl.{name}"] = [entry(*pair) for pair in paths.items()]
        else:
            title = next((t for t in PAGES if own.__module__.startswith(PAGES[t])), "Training")
            pages[title].append(entry(f"sarl.{name}", own))
    pages["sarl_envs"] = []
    for env_id in sarl_envs.CATALOGUE:
        own = load_env_creator(gymnasium.spec(env_id).entry_point)
        kind = "class" if inspect.isclass(own) else "function"
        path = f"{own.__module__}.{own.__name__}"
        heading = f"{env_id}\n{'-' * len(env_id)}\n"
        pages["sarl_envs"].append(f"{heading}\n.. auto{kind}:: {path}\n   :no-index:\n")
    return {f"docs/api/{re.sub(r'[ .]', '-', t.lower())}": (t, own) for t, own in pages.items()}


def write_pages(app):
    shutil.rmtree(app.srcdir / "docs/api", ignore_errors=True)
    (app.srcdir / "docs/api").mkdir()
    for page, (title, own) in entries().items():
        text = "\n".join([title, "=" * len(title), "", *own])
        (app.srcdir / f"{page}.rst").write_text(text, encoding="utf-8")


def link_pages(app, name, source):
    """List the pages in docs/api.md, before its first section."""
    if name == "docs/api":
        pages = "\n".join(f"/{page}" for page in entries())
        contents = f"\n```{{toctree}}\n:titlesonly:\n{pages}\n```\n\n## "
        source[0] = source[0].replace("\n## ", contents, 1)


def public_parents(app, name, own, options, bases):
    bases[:] = [
        f":class:`{module.__name__}.{base.__name__}`"
        for base in own.__mro__[1:]
        for module in PARENTS
        if getattr(module, base.__name__, None) is base
    ]


def true_signature(app, what, name, own, options, signature, returns):
    """Give a learner's own arguments, where autodoc sees those of the check on them."""
    if what == "class" and "**arguments" in (signature or ""):
        parameters = inspect.signature(own).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        return str(bare).replace("<factory>", "..."), returns
    return None


def inherit_arguments(app, what, name, own, options, lines):
    """Give a class the descriptions that its parents have of its arguments."""
    if what == "class" and own.__doc__ and not issubclass(own, Exception):
        lines[:] = with_inherited_arguments(own, inspect.signature(own).parameters).split("\n")


def link_names(app, tree):
    """Link a public name in the manual's prose to its entry. A plain word may be an argument."""
    page = app.env.docname
    for code in [] if page.startswith("docs/api/") else list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(sarl\.)?([\w.]+)(\(.*)?", code.astext(), re.S)
        if not found or not isinstance(code.parent, nodes.paragraph):
            continue
        prefix, name, call = found.groups()
        homes = [module for module in MODULES if name.split(".")[0] in module.__all__]
        if homes and (prefix or call or name[0].isupper() or page == "docs/api"):
            target = f"{homes[0].__name__}.{name}"
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refdoc=page)
            code.replace_self(link)
            link += code


def keep_as_text(app, what, name, own, options, lines):
    """Our docstrings write Q*, |x| and max_ as maths, where reStructuredText would see markup."""
    text = re.sub(r"^Alias for field number.*", "", "\n".join(lines))  # NamedTuple's filler
    # Code also needs a space after it, and an escaped one does not show.
    code = r"(^ *>>>.*?(?:\n\n|\Z))|(``.*?``|`.*?`)(?=(\w)?)|[*|]|_(?!\w)"

    def escape(found):
        if found[1] or found[2]:
            return found[0] + ("\\ " if found[3] else "")
        return "\\" + found[0]

    lines[:] = re.sub(code, escape, text, flags=re.M | re.S).split("\n")


def put_colons(app, tree):
    """Napoleon puts two hyphens after an argument's name."""
    for text in list(tree.findall(nodes.Text)):
        if text.startswith(" -- "):
            text.parent.replace(text, nodes.Text(": " + text[4:]))


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_pages)
    app.connect("autodoc-process-bases", public_parents)
    app.connect("autodoc-process-signature", true_signature)
    app.connect("doctree-read", put_colons)
    app.connect("doctree-read", link_names)
    # Both come before Napoleon, which reads Args.
    app.connect("autodoc-process-docstring", inherit_arguments, priority=300)
    app.connect("autodoc-process-docstring", keep_as_text, priority=400)
