"""The savings method: the CDN posts its links, and pays back a share of the saving that its meters show."""
