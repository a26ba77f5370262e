"""swarm-bee, writing to one node and reading from another."""

import asyncio
from collections.abc import Iterator
from pathlib import Path

import pytest
from bee import AsyncBee, Bee
from bee.api import CollectionUploadOptions, FileUploadOptions, RedundantUploadOptions
from bee.storage import StorageOptions, buy_storage_sync, extend_storage_size_sync
from bee.swarm import (
    BatchId,
    BeeResponseError,
    Duration,
    PrivateKey,
    Reference,
    Size,
    Topic,
    make_content_addressed_chunk,
)
from support import Network, noise, running_network

SIGNER = PrivateKey(noise("signer", 32))
OWNER = SIGNER.public_key().address()


@pytest.fixture(scope="module")
def network() -> Iterator[Network]:
    with running_network("--nodes", "4") as network:
        yield network


@pytest.fixture(scope="module")
def writer(network: Network) -> Bee:
    return network.bees[0]


@pytest.fixture(scope="module")
def reader(network: Network) -> Bee:
    return network.bees[3]


@pytest.fixture(scope="module")
def batch(writer: Bee) -> BatchId:
    return buy_storage_sync(writer, Size.from_gigabytes(1), Duration.from_days(7))


def test_accepts_the_node_and_its_peers(writer: Bee, reader: Bee) -> None:
    assert writer.debug.readiness()
    assert writer.debug.topology().connected == 3
    assert reader.debug.addresses().overlay in [peer.address for peer in writer.debug.peers()]


def test_buys_and_extends_storage(writer: Bee) -> None:
    batch = buy_storage_sync(writer, Size.from_gigabytes(1), Duration.from_days(30), StorageOptions(label="photos"))
    bought = writer.postage.get_postage_batch(batch)
    assert (bought.usable, bought.label) == (True, "photos")

    extend_storage_size_sync(writer, batch, Size.from_gigabytes(50))
    [listed] = [each for each in writer.postage.get_postage_batches() if each.batch_id == batch]
    assert listed.depth > bought.depth


@pytest.mark.parametrize("encrypt", [False, True])
def test_stores_bytes(writer: Bee, reader: Bee, batch: BatchId, encrypt: bool) -> None:
    data = noise("bytes", 600_000)
    reference = writer.file.upload_data(batch, data, RedundantUploadOptions(encrypt=encrypt)).reference
    assert len(reference.as_bytes()) == (64 if encrypt else 32)
    assert reader.file.probe_data(reference).content_length == len(data)
    assert reader.file.download_data(reference) == data


def test_is_told_that_unknown_content_is_not_found(reader: Bee) -> None:
    with pytest.raises(BeeResponseError) as refusal:
        reader.file.download_data(Reference(noise("unknown", 32)))
    assert refusal.value.status == 404


def test_stores_a_file_with_its_name_and_type(writer: Bee, reader: Bee, batch: BatchId) -> None:
    data = noise("file", 10_000)
    reference = writer.file.upload_file(batch, data, "two words.png", "image/png").reference
    body, headers = reader.file.download_file(reference)
    assert (body, headers.name, headers.content_type) == (data, "two words.png", "image/png")


def test_stores_a_folder_as_a_site(writer: Bee, reader: Bee, batch: BatchId, tmp_path: Path) -> None:
    files = {
        "index.html": b"<h1>Home</h1>",
        "missing.html": b"<h1>Missing</h1>",
        "style/main.css": b"h1 { color: gold }",
        "empty": b"",
        f"{'d' * 80}/{'p' * 80}.txt": b"a path too long for a tar header's name field",
    }
    for path, data in files.items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_bytes(data)

    documents = CollectionUploadOptions(index_document="index.html", error_document="missing.html")
    reference = writer.file.upload_collection(batch, tmp_path, documents).reference
    served = files | {"": files["index.html"], "nowhere": files["missing.html"]}
    assert {path: reader.file.download_file_path(reference, path)[0] for path in served} == served


def test_streams_chunks_over_a_websocket(writer: Bee, reader: Bee, batch: BatchId) -> None:
    chunks = [make_content_addressed_chunk(noise("streamed", size)) for size in (1, 100, 4096)]

    async def send() -> None:
        async with AsyncBee(writer.base_url) as client, await client.file.chunks_stream(batch) as stream:
            for chunk in chunks:
                await stream.send_chunk(chunk.data())

    asyncio.run(asyncio.wait_for(send(), 60))
    assert [reader.file.download_chunk(chunk.address) for chunk in chunks] == [chunk.data() for chunk in chunks]


def test_sees_each_feed_update_at_once(writer: Bee, reader: Bee, batch: BatchId) -> None:
    topic = Topic.from_string("payloads")
    assert not reader.feeds.is_feed_retrievable(OWNER, topic)
    for index, payload in enumerate([b"one", b"two", b"three"]):
        writer.feeds.update_feed(batch, SIGNER, topic, payload)
        latest = reader.feeds.fetch_latest(OWNER, topic)
        # The client puts an 8-byte time before each payload.
        assert (latest.index, latest.index_next, latest.payload[8:]) == (index, index + 1, payload)


def test_follows_a_feed_manifest_to_the_latest_file(writer: Bee, reader: Bee, batch: BatchId) -> None:
    topic = Topic.from_string("site")
    manifest = writer.feeds.create_feed_manifest(batch, OWNER, topic)
    for text in (b"first edition", b"second edition"):
        reference = writer.file.upload_file(batch, text, "news.txt", "text/plain").reference
        writer.feeds.update_feed_with_reference(batch, SIGNER, topic, reference)
        assert reader.file.download_file(manifest)[0] == text


def test_pins_and_unpins(writer: Bee, reader: Bee, batch: BatchId) -> None:
    assert reader.api.list_pins() == []
    options = FileUploadOptions(pin=True)
    reference = writer.file.upload_file(batch, noise("pinned", 10_000), "pinned.bin", opts=options).reference
    assert (writer.api.get_pin(reference), reader.api.get_pin(reference)) == (True, False)

    reader.api.pin(reference)
    writer.api.unpin(reference)
    assert (writer.api.list_pins(), reader.api.list_pins()) == ([], [reference])
    [pin] = reader.api.check_pins(reference)
    assert (pin.reference, pin.missing, pin.invalid) == (reference, 0, 0)
    assert pin.total > 3


def test_counts_an_upload_on_a_tag(writer: Bee, batch: BatchId) -> None:
    uid = writer.api.create_tag().uid
    assert writer.file.upload_data(batch, b"tagged", RedundantUploadOptions(tag=uid)).tag_uid == uid
    tag = writer.api.get_tag(uid)
    # One chunk and its two dispersed replicas.
    assert (tag.split, tag.seen + tag.synced) == (3, 3)

    assert uid in [each.uid for each in writer.api.list_tags()]
    writer.api.delete_tag(uid)
    assert uid not in [each.uid for each in writer.api.list_tags()]
