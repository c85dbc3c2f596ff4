"""What honest-but-curious nodes can learn from a `PrivateFilter`'s messages within one step."""

from jdkf.privacy.inference import attack, attacker_mse
from jdkf.privacy.transcript import Transcript, exposed, record
from jdkf.privacy.tuning import tune

__all__ = ["Transcript", "attack", "attacker_mse", "exposed", "record", "tune"]
