//! A tar or a multipart form.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    let Some((choice, rest)) = bytes.split_first() else { return };
    let is_tar = choice & 1 == 0;
    let mut archive = rest.to_vec();
    // A mutation would hardly ever keep a header's checksum right.
    for block in archive.as_chunks_mut::<512>().0.iter_mut().filter(|block| is_tar && block[155] == b' ') {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().copied().map(u32::from).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(skep_node::fuzz::archive(&archive, is_tar, usize::from(choice / 2) + 1));
});
