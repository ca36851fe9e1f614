package gossip

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/hypha-host/hypha/host/internal/base/wait"
)

// An inbound is a peer's gossip stream, in which its subscription can be
// repeated. A peer sends that once, yet pubsub forgets it whenever our own
// stream to the peer dies. Whoever gossips has the one topic, so we can say it
// for them.
type inbound struct {
	p2p.Stream
	frames chan []byte // closed once err is set
	err    error
	repeat wait.Bell
	unread []byte
}

var subscription = func() []byte {
	body, _ := proto.Marshal(&pb.RPC{Subscriptions: []*pb.RPC_SubOpts{{Subscribe: new(true), Topicid: new(topicName)}}}) // it has no required field
	return append(binary.AppendUvarint(nil, uint64(len(body))), body...)
}()

func newInbound(s p2p.Stream) *inbound {
	return &inbound{Stream: s, frames: make(chan []byte), repeat: wait.NewBell()}
}

// serve lets handler read the stream, for as long as it cares to.
func (in *inbound) serve(handler p2p.StreamHandler) {
	var reading sync.WaitGroup
	defer reading.Wait()
	done := make(chan struct{})
	defer close(done)
	defer func() { _ = in.Reset() }()
	reading.Go(func() {
		defer close(in.frames)
		for r := bufio.NewReader(in.Stream); ; {
			var frame []byte
			if frame, in.err = readFrame(r); in.err != nil {
				return
			}
			select {
			case in.frames <- frame:
			case <-done:
				return
			}
		}
	})
	handler(in)
}

// readFrame returns a message together with its length.
func readFrame(r *bufio.Reader) ([]byte, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, err
	} else if size > maxFrame {
		return nil, errors.New("the message is too large")
	}
	head := binary.AppendUvarint(nil, size)
	frame := append(head, make([]byte, size)...)
	_, err = io.ReadFull(r, frame[len(head):])
	return frame, err
}

func (in *inbound) Read(p []byte) (int, error) {
	if len(in.unread) == 0 {
		select {
		case <-in.repeat:
			in.unread = subscription
		case frame, ok := <-in.frames:
			if !ok {
				return 0, in.err
			}
			in.unread = frame
		}
	}
	n := copy(p, in.unread)
	in.unread = in.unread[n:]
	return n, nil
}
