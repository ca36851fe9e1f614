// Caller calls the bridge while another of its calls is waiting.
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

func main() { sdk.Serve(executor{}) }

type executor struct{}

func (executor) Capabilities() (sdk.Capabilities, error) { return sdk.Capabilities{}, nil }

func (executor) Run(ctx context.Context, task sdk.Task) error {
	client := bridge.Dial(ctx, task.Socket)
	sent := make(chan error)
	go func() { sent <- client.Metrics(ctx, map[string]float64{"loss": 2}) }()
	peers, err := client.Peers(ctx)
	_, refused := client.Get(ctx, "key")
	fmt.Println(task.Name, len(peers), refused)
	return errors.Join(err, <-sent)
}
