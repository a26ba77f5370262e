//! Writes tar archives block by block, so that a test can make any dialect and any damage.

pub const END: [u8; 1024] = [0; 1024];

/// A ustar header, which `adjust` may change before it is summed.
pub fn header(name: &[u8], kind: u8, size: usize, adjust: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut block = vec![0; 512];
    put(&mut block, 0, &name[..name.len().min(100)]);
    put(&mut block, 124, format!("{size:011o}").as_bytes());
    put(&mut block, 148, b"        ");
    put(&mut block, 257, b"ustar\x0000");
    block[156] = kind;
    adjust(&mut block);
    let sum: u32 = block.iter().map(|byte| u32::from(*byte)).sum();
    put(&mut block, 148, format!("{sum:06o}\0").as_bytes());
    block
}

pub fn put(block: &mut [u8], at: usize, bytes: &[u8]) {
    block[at..at + bytes.len()].copy_from_slice(bytes);
}

pub fn padded(content: &[u8]) -> Vec<u8> {
    [content, &END[..content.len().next_multiple_of(512) - content.len()]].concat()
}

pub fn member(name: &[u8], kind: u8, content: &[u8]) -> Vec<u8> {
    [header(name, kind, content.len(), |_| {}), padded(content)].concat()
}

/// A whole archive, with GNU's long names where they are needed.
pub fn archive(files: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (name, content) in files.iter().map(|(name, content)| (name.as_ref(), content.as_ref())) {
        if name.len() > 100 {
            bytes.extend(member(b"././@LongLink", b'L', &[name, b"\0"].concat()));
        }
        bytes.extend(member(name, b'0', content));
    }
    [&bytes[..], &END].concat()
}
