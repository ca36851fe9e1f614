package bridge

import (
	"errors"
	"net"
	"time"
)

// outageMemory is how long a task may take to fail of a download that did.
const outageMemory = time.Minute

// noteOutage takes in how a download from the web has ended.
func (b *Bridge) noteOutage(err error) {
	_, server := errors.AsType[setback](err)
	broken, network := errors.AsType[*net.OpError](err)
	if name, ok := errors.AsType[*net.DNSError](err); ok && name.IsNotFound {
		network = false // a mistake in the address
	}
	if server || network && broken.Op != "remote error" { // which is TLS saying no
		b.outage.Store(new(time.Now()))
	} else {
		b.outage.Store(nil)
	}
}

// Outage reports whether the task's last download has just failed for want of
// the network, or of a server that may come back.
func (b *Bridge) Outage() bool {
	at := b.outage.Load()
	return at != nil && time.Since(*at) < outageMemory
}
