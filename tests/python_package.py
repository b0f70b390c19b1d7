"""The installed Python package. DIGITS_MODEL names a model of the digits."""

import copy
import os
import unittest
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distribution
from pathlib import Path

import drupe
import numpy as np

FIXTURES = Path(__file__).parent / "fixtures"


class Package(unittest.TestCase):
    def setUp(self):
        self.model = drupe.Model(os.environ["DIGITS_MODEL"], "cpu")
        self.x = np.random.default_rng(0).random((3, 1, 8, 8), dtype=np.float32)

    def test_one_typed_wheel_serves_every_python(self):
        self.assertIn("Tag: py3-none-linux_", distribution("drupe").read_text("WHEEL"))
        self.assertTrue(Path(drupe.__file__).with_name("py.typed").exists())
        self.assertEqual(drupe.__version__, distribution("drupe").version)

    def test_any_strides_and_type_give_the_same_result(self):
        x, wide = self.x, np.repeat(self.x, 2, axis=3)
        forms = [
            np.asfortranarray(x),
            wide[..., ::2],
            x[::-1].copy()[::-1],
            x.astype(">f4"),
            x.astype(float),
            x.tolist(),
        ]
        for form in forms:
            np.testing.assert_array_equal(self.model(form), self.model(x))
        np.testing.assert_array_equal(self.model(np.broadcast_to(x[:1], x.shape)), self.model(x[[0, 0, 0]]))

    def test_ports_and_several_outputs(self):
        self.assertEqual(self.model.inputs, [drupe.Port("x", np.dtype("float32"), (None, 1, 8, 8))])
        outputs = drupe.Model(FIXTURES / "models/storage.pt2").run(np.ones((2, 4)), np.ones((2, 4)))
        self.assertEqual([(output.shape, output.dtype) for output in outputs], [((2, 4), np.float32)] * 2)

    def test_a_frame_is_prepared_in_either_order_of_colours(self):
        frame = np.random.default_rng(0).integers(0, 256, (20, 30, 4), dtype=np.uint8)
        expected = self.model.prepare(frame[..., :3])
        np.testing.assert_array_equal(self.model.prepare(frame[..., [2, 1, 0, 3]], bgr=True), expected)
        self.assertEqual(expected.shape, (1, 1, 8, 8))

    def test_a_model_of_bytes_gets_them_unscaled(self):
        frame = np.random.default_rng(0).integers(0, 256, (2, 4, 3), dtype=np.uint8)
        model = drupe.Model(FIXTURES / "onnx/bytes.onnx")
        np.testing.assert_array_equal(model(model.prepare(frame)), frame.transpose(2, 0, 1)[None])

    def test_a_new_head_learns_at_the_rate_given(self):
        self.model.replace_head(["a", "ü"])
        self.model.set_trainable("*.bias")
        trainer = drupe.Trainer(self.model, "sgd", lr=0.5)
        losses = [trainer.step(self.x, [1, 1, 1]) for _ in range(5)]
        self.assertLess(losses[-1], losses[0] / 2)
        trainer.set_lr(0)
        self.assertEqual(trainer.step(self.x, [1, 1, 1]), trainer.step(self.x, [1, 1, 1]))
        self.assertEqual(self.model.labels, ["a", "ü"])

    def test_a_refused_batch_leaves_the_statistics_too(self):
        model = drupe.Model(FIXTURES / "finetune/convnet.pt2", "cpu")
        x = np.ones(model.inputs[0].shape, np.float32)
        before, trainer = model(x), drupe.Trainer(model)
        self.assertRaises(drupe.Error, trainer.step, x * np.nan, [0])
        np.testing.assert_array_equal(model(x), before)

    def test_a_forked_child_can_free_a_model(self):
        self.model(self.x)
        if (child := os.fork()) == 0:
            del self.model
            os._exit(0)
        self.assertEqual(os.waitpid(child, 0)[1], 0)

    def test_numpy_scalars_are_numbers(self):
        self.model.replace_head(np.int64(3))
        self.assertEqual(self.model(self.x).shape, (3, 3))
        self.assertRaisesRegex(drupe.Error, "list of names", self.model.replace_head, "cat")

    def test_threads_share_a_model(self):
        with ThreadPoolExecutor(4) as pool:
            for result in pool.map(self.model, [self.x] * 50):
                np.testing.assert_array_equal(result, self.model(self.x))

    def test_errors_name_their_cause(self):
        cases = [
            (lambda: drupe.Model("absent.drupe"), "io", "absent.drupe"),
            (lambda: drupe.Model(__file__), "format", "cannot load"),
            (lambda: drupe.Model("a\0b"), "input", "null character"),
            (lambda: drupe.Device("abacus"), "device", "choose among"),
            (lambda: drupe.Device("cpu", -1), "input", "threads cannot be -1"),
            (lambda: self.model(self.x[0]), "input", "add a batch dimension"),
            (lambda: self.model(self.x * 1j), "input", "real numbers"),
            (lambda: self.model.set_trainable("nothing"), "input", "no parameter matches"),
            (lambda: drupe.Trainer(self.model).step(self.x), "input", "takes 1 input"),
        ]
        for call, kind, cause in cases:
            with self.assertRaisesRegex(drupe.Error, cause) as raised:
                call()
            self.assertEqual(raised.exception.kind, kind)
        self.assertRaises(TypeError, copy.copy, self.model)


if __name__ == "__main__":
    unittest.main()
