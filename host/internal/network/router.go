package network

import "github.com/libp2p/go-libp2p/core/routing"

// Router returns the address book as a place for peers to meet. On an open
// network that is the Kademlia of IPFS.
func (n *Network) Router() routing.ContentRouting { return n.kad }
