"""swarm-bee on a network that loses nodes."""

import pytest
from bee.api import DownloadOptions, RedundancyLevel, RedundancyStrategy, RedundantUploadOptions
from bee.swarm import BatchId, BeeError
from support import noise, running_network


def test_downloads_from_parity_after_nodes_are_killed() -> None:
    data = noise("survivor", 300_000)
    options = RedundantUploadOptions(redundancy_level=RedundancyLevel.PARANOID, deferred=False)
    without_parity = DownloadOptions(redundancy_strategy=RedundancyStrategy.DATA, fallback=False)
    # With one copy, no cache and no repair, only parity can stand in for a dead node.
    with running_network("--nodes", "8", "--copies", "1", "--cache", "0", "--grace", "1h") as network:
        writer = network.bees[0]
        reader = network.bees[2]
        reference = writer.file.upload_data(BatchId(bytes(32)), data, options).reference
        assert reader.file.download_data(reference, without_parity) == data

        network.kill(0, 5)

        with pytest.raises(BeeError):
            reader.file.download_data(reference, without_parity)
        assert reader.file.download_data(reference) == data
