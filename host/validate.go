package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/sdk"
)

// checkRecords shows DHT records to the validators, in one call. The host's own
// kinds of record are checked in the core instead.
func (h *Host) checkRecords(ctx context.Context, records []dht.Record) []error {
	verdicts := make([]error, len(records))
	validated := h.api.Plugins.Validates(sdk.SubjectRecord)
	names := *h.names.Load()
	asked, places := make([]sdk.Record, 0, len(records)), make([]int, 0, len(records))
	var from peer.ID
	var sender string
	for i, r := range records {
		switch {
		case catalog.Reserved(r.Name):
			verdicts[i] = catalog.Check(h.api.Network, r)
		case validated:
			if r.From != from {
				from, sender = r.From, r.From.String() // slow, and a batch has few senders
			}
			places = append(places, i)
			asked = append(asked, sdk.Record{
				Subject: sdk.SubjectRecord, Sender: sender, Key: cmp.Or(r.Name, names[r.ID]), Subkey: r.Subkey, Value: r.Value, Expires: r.Expires,
				Owner: r.Owner.String(), Read: r.Read,
			})
		}
	}
	if len(asked) > 0 {
		for i, verdict := range h.api.Plugins.Validate(ctx, asked) {
			verdicts[places[i]] = verdict
		}
	}
	return verdicts
}

func (h *Host) parseRequest(from peer.ID, data []byte) (auction.Request, error) {
	request, err := auction.ParseRequest(from.String(), data)
	if err == nil && request.Warrant != nil {
		if from, err = h.api.Network.CheckWarrant(from, request.Warrant); errors.Is(err, membership.ErrExpired) {
			return request, errors.New("its submitter's warrant has expired; `hypha job resume ID JOB.toml --on HOST` renews it")
		} else if err != nil {
			return request, fmt.Errorf("its submitter's warrant does not hold: %w", err)
		}
		request.Submitter = from.String()
	}
	request.UserName = h.api.Network.Profile(from).Trusted()
	return request, err
}

// checkRequest decides whether a work request is answered and passed on.
func (h *Host) checkRequest(ctx context.Context, from peer.ID, data []byte) error {
	request, err := h.parseRequest(from, data)
	if err != nil || !h.api.Plugins.Validates(sdk.SubjectRequest) {
		return err
	}
	var asked []sdk.Record
	for _, part := range request.ForPlugins() {
		asked = append(asked, sdk.Record{Subject: sdk.SubjectRequest, Sender: request.Scheduler, Request: part})
	}
	err = cmp.Or(h.api.Plugins.Validate(ctx, asked)...)
	if err != nil && request.Explain && from != h.ID() {
		// The job's owner would otherwise see only silence.
		reply := auction.Reply{Request: request.ID, Incarnation: request.Incarnation}
		for _, part := range request.Parts {
			reply.Refusals = append(reply.Refusals, auction.Refusal{Role: part.Role, Reason: "declines: " + err.Error()})
		}
		h.api.Network.Remember(from, request.Addrs)
		control.Decline.Notify(h.calls, from, reply)
	}
	return err
}
