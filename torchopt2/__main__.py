from torchopt2.cli import app

app(prog_name="torchopt2")
