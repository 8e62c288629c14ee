"""The providers' official SDKs, standing as senders and as the services behind the gateway."""
