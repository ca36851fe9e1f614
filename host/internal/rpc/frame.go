package rpc

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

type kind byte

const (
	kindCall    kind = iota + 1
	kindNotice       // a call that wants no reply
	kindCancel       // the caller has stopped waiting
	kindResult       // the body is JSON
	kindRefusal      // the body is the text of a RemoteError
	kindBusy         // the body says which limit was passed
)

// A frame is kind (1 byte), id (8), the lengths of method (1) and body (4),
// and then those two.
type frame struct {
	kind   kind
	id     uint64
	method string
	body   []byte
}

const headerSize = 14

func (f frame) write(w *bufio.Writer) error {
	b := binary.BigEndian.AppendUint64(append(w.AvailableBuffer(), byte(f.kind)), f.id)
	b = binary.BigEndian.AppendUint32(append(b, byte(len(f.method))), uint32(len(f.body)))
	if _, err := w.Write(append(b, f.method...)); err != nil {
		return err
	}
	_, err := w.Write(f.body)
	return err
}

func readFrame(r io.Reader) (frame, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return frame{}, err
	}
	f := frame{kind: kind(header[0]), id: binary.BigEndian.Uint64(header[1:])}
	nameSize, bodySize := int(header[9]), int(binary.BigEndian.Uint32(header[10:]))
	if f.kind < kindCall || f.kind > kindBusy {
		return frame{}, errors.New("malformed frame")
	}
	if err := checkSize(bodySize); err != nil {
		return frame{}, err
	}
	// Past a modest size, the buffer grows with what arrives.
	size := nameSize + bodySize
	rest := bytes.NewBuffer(make([]byte, 0, min(size, 64<<10)+bytes.MinRead))
	if _, err := io.CopyN(rest, r, int64(size)); err != nil {
		return frame{}, err
	}
	f.method, f.body = string(rest.Next(nameSize)), rest.Bytes()
	return f, nil
}

func checkSize(size int) error {
	if size > MaxMessageSize {
		return fmt.Errorf("message is %d bytes; the limit is %d", size, MaxMessageSize)
	}
	return nil
}
