!> The dense output of many steps, kept for later: a backward sweep, or a solution's `state(t)`.
module dynowrap_trajectory
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_stepper, only: stepper_t, evaluate_polynomial
   implicit none (type, external)
   private

   integer, parameter :: most_numbers = 2**28  !! 2 GiB.

   !> One step: its polynomial is z(:, first:last), in powers of (time - t)/h.
   type, public :: piece_t
      real(wp) :: t, h
      integer :: first, last
   end type piece_t

   !> Steps in the order taken, all in one direction. Components are to be read only.
   type, public :: trajectory_t
      integer :: width = 0, count = 0
      type(piece_t), allocatable :: pieces(:)
      real(wp), allocatable :: z(:, :)
   contains
      procedure :: clear
      procedure :: append
      procedure :: interpolate
   end type trajectory_t
contains
   !> Forget all steps, keeping the memory; from now on keep the first `width` entries of y.
   pure subroutine clear(self, width)
      class(trajectory_t), intent(inout) :: self
      integer, intent(in) :: width

      if (width /= self%width .and. allocated(self%z)) deallocate (self%z)
      self%width = width
      self%count = 0
   end subroutine clear

   !> Keep the stepper's last step.
   pure subroutine append(self, stepper, status)
      class(trajectory_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      integer, intent(out) :: status
      integer :: first, last

      first = 1
      if (self%count > 0) first = self%pieces(self%count)%last + 1
      last = first + stepper%degree
      call make_room(self, first - 1, last, status)
      if (status /= status_ok) return
      self%count = self%count + 1
      self%pieces(self%count) = piece_t(stepper%t, stepper%h, first, last)
      self%z(:, first:last) = stepper%z(:self%width, 0:stepper%degree)
   end subroutine append

   pure subroutine make_room(self, used, columns, status)
      class(trajectory_t), intent(inout) :: self
      integer, intent(in) :: used, columns
      integer, intent(out) :: status
      type(piece_t), allocatable :: pieces(:)
      real(wp), allocatable :: z(:, :)
      integer :: failed

      status = status_too_large
      if (2*real(columns, wp)*max(self%width, 1) > most_numbers) return
      failed = 0
      if (.not. allocated(self%pieces)) allocate (self%pieces(0), stat=failed)
      if (failed == 0 .and. .not. allocated(self%z)) allocate (self%z(self%width, 0), stat=failed)
      if (failed /= 0) return
      if (self%count == size(self%pieces)) then
         allocate (pieces(2*self%count + 64), stat=failed)
         if (failed /= 0) return
         pieces(:self%count) = self%pieces
         call move_alloc(pieces, self%pieces)
      end if
      if (columns > size(self%z, 2)) then
         allocate (z(self%width, 2*columns), stat=failed)
         if (failed /= 0) return
         z(:, :used) = self%z(:, :used)
         call move_alloc(z, self%z)
      end if
      status = status_ok
   end subroutine make_room

   !> The solution at t. Where it jumps, `first` and `last` (values of `count` noted on the way) choose the side.
   pure subroutine interpolate(self, t, y, slope, first, last)
      class(trajectory_t), intent(in) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(out) :: y(:)
      real(wp), contiguous, intent(out), optional :: slope(:)
      integer, intent(in), optional :: first, last  !! The pieces to search; there must be at least one.
      integer :: low, high, middle

      low = 1
      high = self%count
      if (present(first)) low = first
      if (present(last)) high = last
      do while (low < high)
         middle = (low + high)/2
         if ((t - self%pieces(middle)%t)*sign(1.0_wp, self%pieces(middle)%h) > 0) then
            low = middle + 1
         else
            high = middle
         end if
      end do
      associate (piece => self%pieces(low))
         call evaluate_polynomial(self%z(:, piece%first:piece%last), t - piece%t, piece%h, y, slope)
      end associate
   end subroutine interpolate
end module dynowrap_trajectory
