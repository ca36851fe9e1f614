package prepare

import (
	"encoding/binary"
	"errors"
	"io"
)

// An IDX file starts with two zero bytes, the element's code and the number
// of dimensions. The dimensions and the data follow, big-endian.
var idxElements = map[byte]element{
	0x08: {'u', 1, true}, 0x09: {'i', 1, true}, 0x0b: {'i', 2, true},
	0x0c: {'i', 4, true}, 0x0d: {'f', 4, true}, 0x0e: {'f', 8, true},
}

func isIDX(head []byte) bool {
	return len(head) >= 4 && head[0] == 0 && head[1] == 0 && idxElements[head[2]].size > 0 && head[3] > 0
}

func readIDXHeader(r io.Reader) (arrayHeader, error) {
	var magic [4]byte
	if _, err := io.ReadFull(r, magic[:]); err != nil {
		return arrayHeader{}, err
	}
	if !isIDX(magic[:]) {
		return arrayHeader{}, errors.New("it is not an IDX file")
	}
	h := arrayHeader{element: idxElements[magic[2]]}
	dims := make([]uint32, magic[3])
	err := binary.Read(r, binary.BigEndian, dims)
	for _, d := range dims {
		h.shape = append(h.shape, int(d))
	}
	return h, err
}
