from jcoldice.cli.app import app

app(prog_name="jcoldice")
