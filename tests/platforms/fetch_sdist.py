"""Writes a source package from pip's index to standard output. `pip download` would run its setup.py."""

import re
import subprocess
import sys
from urllib.parse import urljoin
from urllib.request import urlopen

name, version = sys.argv[1:]
settings = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
index = [*re.findall(r"\.index-url='(.*)'", settings)[::-1], "https://pypi.org/simple"][0]
with urlopen(f"{index.rstrip('/')}/{name}/") as page:
    link = re.findall(rf'href="([^"]*-{re.escape(version)}\.tar\.gz)', page.read().decode())[0]
    with urlopen(urljoin(page.url, link)) as file:
        sys.stdout.buffer.write(file.read())
