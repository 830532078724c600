"""Sphinx's settings. The build reads nothing from the network."""

import re

import gpfda_torch

project = "gpfda_torch"
author = "the gpfda_torch authors"
release = gpfda_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}

# The pages use only the Markdown that a repository's viewer shows too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    # Show what a class inherits from our private bases, but not from other libraries' classes.
    "inherited-members": "Module,Kernel,Mean,BaseEstimator,RegressorMixin,ReprHTMLMixin,"
    "_HTMLDocumentationLinkMixin,_MetadataRequester,tuple",
    "exclude-members": "set_fit_request,set_predict_request,set_score_request",
}


def add_contents(app, name, source):
    """Make the index's links the table of contents, so that a page it omits is a warning."""
    if name == "index":
        pages = dict.fromkeys(re.findall(r"\]\(([\w-]+)\.(?:md|rst)\)", source[0]))
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", "", *pages, "```", ""])


def setup(app):
    app.connect("source-read", add_contents)
