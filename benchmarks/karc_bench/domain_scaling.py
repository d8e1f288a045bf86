"""How the fit of config ks200 grows with the domain. Run it on an idle machine: python -m karc_bench.domain_scaling"""

import time

import yaml

from karc_datamodules import KuramotoSivashinskyDataModule
from karc_lightning import KARC
from karc_lightning._configs import find_config

FRAMES = 2000

settings = yaml.safe_load(find_config("ks200").read_text("utf-8"))["model"]["init_args"]
for length in (50, 100, 200, 400):
    train = KuramotoSivashinskyDataModule(domain_extent=length, n_train=FRAMES, n_starts=1, horizon=1).splits.train
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        KARC(**settings).fit(train)
        seconds.append(time.perf_counter() - start)
    print(f"L = {length}, {train.shape[1]} points, {FRAMES} frames: {min(seconds):.2f} s")
