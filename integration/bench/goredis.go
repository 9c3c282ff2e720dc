package main

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// redisClient serves both Redis and tidelog.
type redisClient struct {
	*redis.Client
	// call runs a small command, in a pipeline with those of other callers or else
	// on a connection of its own.
	call func(context.Context, redis.Cmder) error
}

// newRedisClient speaks RESP2, which is the faster in go-redis: under RESP3 it looks
// for push messages around each reply.
func newRedisClient(addr string, pipelined bool) (*redisClient, error) {
	db := redis.NewClient(&redis.Options{Addr: addr, Protocol: 2, PoolSize: maxWorkers, MaxRetries: -1, ReadTimeout: waitTimeout})
	if !pipelined {
		return &redisClient{db, db.Process}, nil
	}
	pipeliner, err := db.AutoPipeline()
	if err != nil {
		return nil, err
	}
	return &redisClient{db, pipeliner.Process}, nil
}
