package transfer

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"io"
	"math/bits"

	"lukechampine.com/blake3/guts"
)

// A piece is a subtree of its file's BLAKE3 tree. So a list of the pieces'
// hashes can be checked against the file's digest, whoever sends it.
const (
	// maxPieces is enough that passing a piece on takes a hundredth of the time of the whole.
	maxPieces  = 128
	leastPiece = chunkSize
)

// A cutting divides a file of that many bytes into pieces.
type cutting int64

func (c cutting) pieceSize() int64 {
	return max(leastPiece, int64(1)<<bits.Len64(uint64(max(c-1, 0))/maxPieces))
}

func (c cutting) pieces() int { return int((int64(c) + c.pieceSize() - 1) / c.pieceSize()) }

func (c cutting) span(piece int) (offset, length int64) {
	offset = int64(piece) * c.pieceSize()
	return offset, min(c.pieceSize(), int64(c)-offset)
}

type treeHash = [8]uint32

// hashPiece hashes what r holds of the piece. The file has more than one.
func (c cutting) hashPiece(piece int, r io.Reader) (treeHash, error) {
	const run = guts.MaxSIMD * guts.ChunkSize
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	var hashes []treeHash
	for at, left := c.span(piece); left > 0; at, left = at+chunkSize, left-chunkSize {
		n, err := io.ReadFull(r, chunk[:min(left, chunkSize)])
		if err != nil {
			return treeHash{}, err
		}
		runs := make([]treeHash, 0, chunkSize/run)
		for i := 0; i < n; i += run {
			node := guts.CompressBuffer((*[run]byte)(chunk[i:]), min(n-i, run), &guts.IV, uint64(at+int64(i))/guts.ChunkSize, 0)
			runs = append(runs, guts.ChainingValue(node))
		}
		hashes = append(hashes, merge(runs, 0))
	}
	return merge(hashes, 0), nil
}

// merge joins subtrees as BLAKE3 does: the left part is the largest power of two.
func merge(hashes []treeHash, flags uint32) treeHash {
	if len(hashes) == 1 {
		return hashes[0]
	}
	left := 1 << (bits.Len(uint(len(hashes)-1)) - 1)
	return guts.ChainingValue(guts.ParentNode(merge(hashes[:left], 0), merge(hashes[left:], 0), &guts.IV, flags))
}

func (c cutting) hashPieces(file io.ReaderAt) (hashes []treeHash, err error) {
	hashes = make([]treeHash, c.pieces())
	for i := 0; i < len(hashes) && err == nil; i++ {
		offset, length := c.span(i)
		hashes[i], err = c.hashPiece(i, io.NewSectionReader(file, offset, length))
	}
	return hashes, err
}

// vouch reports whether hashes are those of the pieces of the file with that digest.
func (c cutting) vouch(hashes []treeHash, digest string) bool {
	if len(hashes) != c.pieces() || len(hashes) < 2 {
		return false
	}
	var root bytes.Buffer
	_ = binary.Write(&root, binary.LittleEndian, merge(hashes, guts.FlagRoot)) // a buffer takes anything
	return hex.EncodeToString(root.Bytes()) == digest
}
