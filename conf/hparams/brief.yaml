# For searches, where many short runs tell more than a few long ones.
steps: 200
