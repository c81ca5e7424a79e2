from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList

from botorch_levelset.belief.outputs import Scalarised, single_output
from tests.belief.by_hand import Holder, Stated
from tests.helpers import tensor


def test_only_a_unit_vector_of_weights_picks_a_member():
    model = ModelList(*(Holder(Stated.of()) for _ in range(3)))

    def weighed(*weights):
        return single_output(model, ScalarizedPosteriorTransform(tensor(weights)))

    assert weighed(0, 1, 0) is model.models[1]
    assert isinstance(weighed(0, 2, 0), Scalarised)
    assert isinstance(weighed(1, 1, 0), Scalarised)
