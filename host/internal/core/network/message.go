package network

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

const (
	maxMessageSize  = 64 << 10
	exchangeTimeout = 10 * time.Second
)

// WriteMessage sends v as JSON after its length, in one write.
func WriteMessage(w io.Writer, v any) error {
	body, err := json.Marshal(v)
	if err != nil {
		return err
	}
	if len(body) > maxMessageSize {
		return messageTooLarge(len(body))
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

// ReadMessage reverses WriteMessage, and reads no further than the message.
func ReadMessage(r io.Reader, v any) error {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return err
	}
	if size > maxMessageSize {
		return messageTooLarge(int(size))
	}
	var body bytes.Buffer // grows with what arrives, not with what was promised
	if _, err := io.CopyN(&body, r, int64(size)); err != nil {
		return err
	}
	return json.Unmarshal(body.Bytes(), v)
}

func messageTooLarge(size int) error {
	return fmt.Errorf("message is %d bytes; the limit is %d", size, maxMessageSize)
}

// converse runs talk on a new stream of one particular connection. Unlike
// NewStream it does not wait for identify, which itself waits at the gate.
func converse(ctx context.Context, c p2p.Conn, id protocol.ID, talk func(io.ReadWriter) error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*exchangeTimeout)
	defer cancel()
	s, err := c.NewStream(ctx)
	if err != nil {
		return err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := s.SetProtocol(id); err != nil {
		return err
	}
	if err := talk(multistream.NewMSSelect(s, id)); err != nil {
		return cmp.Or(ctx.Err(), err) // name a timeout, not the reset that it caused
	}
	return nil
}

// exchange sends one message on c, and reads one in reply.
func exchange(ctx context.Context, c p2p.Conn, id protocol.ID, request, reply any) error {
	return converse(ctx, c, id, func(s io.ReadWriter) error {
		if err := WriteMessage(s, request); err != nil {
			return err
		}
		return ReadMessage(s, reply)
	})
}

// answer is the other end of exchange.
func answer[Request, Reply any](s p2p.Stream, reply func(Request) Reply) {
	var request Request
	if s.SetDeadline(time.Now().Add(exchangeTimeout)) != nil || ReadMessage(s, &request) != nil || WriteMessage(s, reply(request)) != nil {
		_ = s.Reset()
		return
	}
	s.Close()
}
