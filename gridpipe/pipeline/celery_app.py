"""What a worker runs: `celery -A gridpipe.pipeline.celery_app worker`. The name is public."""

import os

from dagster_celery.make_app import make_app
from dagster_celery.tasks import create_execute_job_task
from threadpoolctl import threadpool_limits

from gridpipe.errors import InputError
from gridpipe.pipeline.instance import open_instance
from gridpipe.pipeline.workers import ONE_THREAD
from gridpipe.store.home import Home

os.environ.update(ONE_THREAD)
threadpool_limits(1)  # for the libraries that are loaded already
try:
    home = Home()
    if home.settings().fleet.launcher != "celery":
        raise InputError(f'Set launcher = "celery" under [fleet] in {home.folder}/gridpipe.toml.')
    open_instance(home).dispose()
except InputError as error:
    raise SystemExit(f"Error: {error}") from None

redis_url = os.environ["GRIDPIPE_REDIS_URL"]
app = make_app({"broker": redis_url, "backend": redis_url})
app.conf.worker_prefetch_multiplier = 1  # runs are long, so none should wait behind another
create_execute_job_task(app)
