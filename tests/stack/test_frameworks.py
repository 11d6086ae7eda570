import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import OPTIMIZERS, close, descend, identical, scalars
from tests.support.ranks import DATA, Model

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", [*OPTIMIZERS, "lbfgs"])
def test_lightning_resumes_from_a_checkpoint(kind, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.model = Model(seed=seed)

        def training_step(self, batch):
            return self.model(batch)

        def configure_optimizers(self):
            if kind == "lbfgs":
                return tlm.LieLBFGS(self.parameters(), max_iter=3)
            opt = OPTIMIZERS[kind](self.parameters())
            return [opt], [torch.optim.lr_scheduler.ExponentialLR(opt, 0.8)]

    def fit(seed, epochs, resume=None):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = lightning.Trainer(
            max_epochs=epochs,
            accelerator="cpu",
            gradient_clip_val=None if kind == "lbfgs" else 5,
            **quiet,
        )
        trainer.fit(Module(seed), torch.utils.data.DataLoader(DATA, batch_size=3), ckpt_path=resume)
        return trainer

    fit(0, 2).save_checkpoint(tmp_path / "half.ckpt")
    resumed = fit(1, 4, tmp_path / "half.ckpt").model.model
    identical(resumed.state_dict(), fit(0, 4).model.model.state_dict())
    assert resumed(DATA) < Model()(DATA)


def test_lightnings_lr_monitor_watches_lbfgs(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model(["so3"])

        def training_step(self, batch):
            return self.model(batch)

        def configure_optimizers(self):
            return tlm.LieLBFGS(self.parameters(), max_iter=3)

    monitor = lightning.pytorch.callbacks.LearningRateMonitor(log_momentum=True)
    trainer = lightning.Trainer(
        max_epochs=1,
        accelerator="cpu",
        callbacks=[monitor],
        default_root_dir=tmp_path,
        enable_progress_bar=False,
    )
    trainer.fit(Module(), torch.utils.data.DataLoader(DATA, batch_size=8))
    assert monitor.lrs == {"lr-LieLBFGS": [1.0]}


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_accelerate_accumulates_gradients(kind, tmp_path):
    accelerator = pytest.importorskip("accelerate").Accelerator(
        cpu=True, gradient_accumulation_steps=4
    )
    model, alone = Model(), Model()
    loader = torch.utils.data.DataLoader(DATA, batch_size=2)
    model, opt, loader = accelerator.prepare(model, OPTIMIZERS[kind](model.parameters()), loader)
    with tlm.TensorBoardLogger(opt, tmp_path / "logs") as log:
        for epoch in range(5):
            for batch in loader:
                with accelerator.accumulate(model):
                    accelerator.backward(model(batch))
                    opt.step()
                    opt.zero_grad()
            log(model(DATA))
            if epoch == 2:
                accelerator.load_state(accelerator.save_state(tmp_path / "state"))
    descend(OPTIMIZERS[kind](alone.parameters()), lambda: alone(DATA), 5)
    for p, expected in zip(model.parameters(), alone.parameters(), strict=True):
        close(p, expected, 1e-10)
    assert scalars(tmp_path / "logs")["group0/step_angle"][4] > 0
