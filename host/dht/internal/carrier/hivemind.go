package carrier

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// callOnce makes a call in hivemind's way. The stream stays open both ways
// until the reply is in: hivemind's daemon takes a half-close for a cancel.
func callOnce(ctx context.Context, s network.Stream, call *wire.Call) (Message, error) {
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()

	from := origin(s)
	call.Callee = []byte(from.From)
	request := &wire.Envelope{Id: make([]byte, 16), Call: call}
	rand.Read(request.Id)
	if err := writeEnvelope(s, request); err != nil {
		return Message{}, err
	}
	reply, err := readEnvelope(bufio.NewReader(s), new(charge))
	if err != nil {
		return Message{}, errors.Join(err, ctx.Err())
	}
	if !bytes.Equal(reply.Id, request.Id) {
		return Message{}, errors.New("the reply is to another call")
	}
	return outcome(from, reply)
}

func (c *Carrier) serveOne(s network.Stream) {
	_ = s.SetReadDeadline(time.Now().Add(c.timeout))
	held := &charge{budget: &c.budget}
	defer held.release()
	request, err := readEnvelope(bufio.NewReader(s), held)
	if err != nil || request.Call == nil {
		_ = s.Reset()
		return
	}
	reply := c.answer(origin(s), request, held)
	_ = s.SetWriteDeadline(time.Now().Add(c.timeout))
	if writeEnvelope(s, reply) != nil {
		_ = s.Reset()
		return
	}
	_ = s.Close()
}
