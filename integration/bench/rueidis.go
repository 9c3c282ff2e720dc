package main

import (
	"context"

	"github.com/redis/rueidis"
)

// plainConnections is what redis-benchmark has by default.
const plainConnections = 50

// redisClient serves both Redis and tidelog, with the same options.
type redisClient struct {
	rueidis.Client
	// idle is nil if concurrent calls share pipelines. Otherwise each takes a connection from it.
	idle chan rueidis.Client
}

func rueidisOptions(addr string) rueidis.ClientOption {
	return rueidis.ClientOption{
		InitAddress:       []string{addr},
		DisableCache:      true, // tidelog has no CLIENT TRACKING
		ForceSingleClient: true, // and no CLUSTER
		DisableRetry:      true, // a retry would hide an error
		ConnWriteTimeout:  waitTimeout,
	}
}

func dialRueidis(addr string) (rueidis.Client, error) {
	options := rueidisOptions(addr)
	options.AlwaysPipelining = true // or a call does not end when its context is cancelled
	return rueidis.NewClient(options)
}

func newRedisClient(addr string, pipelined bool) (*redisClient, error) {
	db, err := dialRueidis(addr)
	if err != nil || pipelined {
		return &redisClient{Client: db}, err
	}
	c := &redisClient{Client: db, idle: make(chan rueidis.Client, plainConnections)}
	options := rueidisOptions(addr)
	options.PipelineMultiplex = -1 // one connection
	for range plainConnections {
		plain, err := rueidis.NewClient(options)
		if err != nil {
			c.close()
			return nil, err
		}
		c.idle <- plain
	}
	return c, nil
}

func (c *redisClient) call(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	if c.idle == nil {
		return c.Do(ctx, command)
	}
	plain := <-c.idle
	defer func() { c.idle <- plain }()
	// rueidis would start to pipeline for a context that can be cancelled. Its timeout bounds the call.
	return plain.Do(context.WithoutCancel(ctx), command)
}

func (c *redisClient) close() {
	c.Close()
	for len(c.idle) > 0 {
		(<-c.idle).Close()
	}
}
