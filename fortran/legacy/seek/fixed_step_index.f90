!> The indices of TPSEEK and PRSEEK, over equal steps of Gill's method as published.
!>
!> The flow's sensitivity equations take the same steps, so they are the exact derivatives of the discrete problem.
module dynowrap_fixed_step_index
   use dynowrap_description, only: description_t, start_t
   use dynowrap_flow_motion, only: motion_t
   use dynowrap_gill, only: gill_step
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_response_index, only: response_index_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   integer, parameter :: term = 2  !! The number of the function that the index sums.

   type, extends(response_index_t), public :: fixed_step_index_t
      logical :: integral = .false.  !! The term's trapezoidal sum, rather than its value at `tf`.
      real(wp) :: tf = 1             !! It may lie before t0.
      integer :: steps = 1
      real(wp), pointer :: response(:, :) => null()  !! (n, steps + 1) If associated, it receives the states.
      type(description_t), private :: description
   contains
      procedure :: state, integrate
   end type fixed_step_index_t
contains
   !> Both functions take t, x and p. The unknowns are the last `n_free` entries of x0, and all of p.
   subroutine state(self, dynamics, summed, t0, x0, p, n_free, monitor)
      class(fixed_step_index_t), target, intent(inout) :: self
      class(model_t), pointer, intent(in) :: dynamics, summed
      real(wp), intent(in) :: t0, x0(:), p(:)
      integer, intent(in) :: n_free
      class(monitor_t), target, intent(inout) :: monitor
      type(start_t) :: start
      integer :: i

      associate (it => self%description)
         it = description_t(size(x0), n_p=size(p))
         allocate (it%functions(term), it%controls(0), it%nodes(0), it%constraints(0), it%events(0), it%breakpoints(0))
         it%functions(1)%model => dynamics
         it%functions(term)%model => summed
      end associate
      start%x0%guess = x0
      start%x0%lower = 0*x0
      start%x0%upper = [(merge(1, 0, i > size(x0) - n_free), i=1, size(x0))]  ! Only to mark them as free.
      start%x0%logarithmic = spread(.false., 1, size(x0))
      start%p%guess = p
      start%p%logarithmic = spread(.false., 1, size(p))
      start%grid = [t0, self%tf]
      start%lengths = [self%tf - t0]
      allocate (start%coefficients(0, 1))
      call self%begin(self%description, start, spread(.true., 1, size(p)), monitor)
   end subroutine state

   recursive subroutine integrate(self, total, status)
      class(fixed_step_index_t), target, intent(inout) :: self
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status
      type(motion_t) :: motion
      real(wp), allocatable, target :: y(:), work(:, :)
      real(wp), pointer :: jet(:, :)
      real(wp) :: h, t, t_next, weight
      integer :: step

      total = 0
      t = self%problem%t0
      h = (self%tf - t)/self%steps
      call motion%attach(self%problem, self%plan, status)
      if (status /= status_ok) return
      allocate (y(motion%n), work(motion%n, 5), stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok) return
      jet(1:motion%block, 1:motion%copies) => y
      motion%monitor => self%monitor
      call motion%enter_interval(self%plan, 1, t)
      call self%problem%initial_state(motion%stage, jet(:, 1), status)
      call self%problem%push_initial(motion%stage, jet(:, 2:), status)
      do step = 0, self%steps
         if (associated(self%response)) self%response(:, step + 1) = jet(:, 1)
         if (self%integral .or. step == self%steps) then
            call self%problem%instant%move_to(motion%stage, t, jet(:, 1))
            call self%problem%instant%move_jet(motion%stage, status, jet(:, 2:))
            if (status == status_ok) call self%problem%instant%push(term, status)
            weight = merge(merge(h/2, h, step == 0 .or. step == self%steps), 1.0_wp, self%integral)
            if (status == status_ok) total = total + weight*self%problem%instant%functions(term)%jet(1, :)
         end if
         if (status /= status_ok .or. step == self%steps) return
         t_next = merge(self%tf, self%problem%t0 + (step + 1)*h, step + 1 == self%steps)
         call gill_step(motion, t, t_next, y, work, status)
         if (status == status_ok .and. mod(step, 16) == 15) call self%monitor%poll(status)
         if (status /= status_ok) return
         t = t_next
      end do
   end subroutine integrate
end module dynowrap_fixed_step_index
