!> The index of a `Problem`, by error-controlled integration: its cost, or the sum of its squared residuals.
module dynowrap_controlled_index
   use dynowrap_automatic, only: automatic_t
   use dynowrap_jets, only: add_squares
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_response_index, only: response_index_t
   use dynowrap_response_record, only: response_record_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   integer, parameter :: most_steps = 100000  !! Between two stops. A wild trial point should cost little.

   !> A function of t, x and p at one of the stops.
   type, public :: term_t
      class(model_t), pointer :: model => null()
      integer :: stop = 0
      real(wp), allocatable :: targets(:)  !! If allocated, the outputs less these are residuals; if not, a cost.
   end type term_t

   type, extends(response_index_t), public :: controlled_index_t
      real(wp), allocatable :: stops(:)    !! Rising from t0 to tf; the integration restarts at each.
      type(term_t), allocatable :: terms(:)
      integer, allocatable :: periodic(:)  !! The states whose change over the horizon is a residual.
      real(wp) :: cost_sign = 1, rtol = 1e-10_wp
      real(wp), allocatable :: atol(:)     !! (n)
      type(response_record_t), pointer :: record => null()
      real(wp), allocatable :: residuals(:)  !! Of the last integration: the terms' in order, then the periodic ones.
      real(wp) :: reached = 0                !! By the last integration.
   contains
      procedure :: integrate
   end type controlled_index_t
contains
   recursive subroutine integrate(self, y, total, status)
      class(controlled_index_t), intent(inout) :: self
      real(wp), contiguous, intent(inout) :: y(:)
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status
      type(automatic_t) :: stepper
      real(wp) :: first(size(self%periodic), size(total))
      integer :: stop

      total = 0
      self%residuals = [real(wp) ::]
      self%reached = self%stops(1)
      first = periodic_states(self, y)
      call prepare(self, stepper, status)
      do stop = 1, size(self%stops)
         if (status == status_ok) call advance(self, stepper, stop, y, status)
         if (status == status_ok) call add_terms(self, stop, y, total, status)
      end do
      if (status /= status_ok) return
      call add_residuals(self, periodic_states(self, y) - first, total)
      if (associated(self%equations%integrand)) total = total + self%cost_sign*y(size(y) - size(total) + 1:)
   end subroutine integrate

   !> A Hessian only steers, and differenced derivatives are noisy, so both are integrated less tightly.
   subroutine prepare(self, stepper, status)
      class(controlled_index_t), intent(inout) :: self
      type(automatic_t), intent(inout) :: stepper
      integer, intent(out) :: status
      real(wp), allocatable :: atol(:)
      real(wp) :: sizes(self%equations%copies), rtol
      integer :: m, n, j

      m = self%equations%unknowns
      n = self%equations%block
      allocate (atol(self%equations%n), stat=status)
      if (status /= 0) then
         status = status_too_large
         return
      end if
      sizes = 1
      rtol = self%rtol
      if (size(sizes) > 1) then
         sizes(2:1 + m) = self%typical*merge(1.0_wp, 1e-2_wp, self%exact)
         if (.not. self%exact) rtol = max(rtol, 1e-9_wp)
      end if
      if (size(sizes) > 1 + m) then
         sizes(2 + m:) = [(sizes(2:1 + j)*sizes(1 + j), j=1, m)]
         if (.not. self%exact) sizes(2 + m:) = 1e-100_wp  ! No step is short enough to resolve their noise.
         rtol = max(rtol, 1e-7_wp)
      end if
      do j = 1, size(sizes)
         atol((j - 1)*n + 1:j*n) = self%atol*(rtol/self%rtol)/sizes(j)
      end do
      if (associated(self%equations%integrand)) atol(n*size(sizes) + 1:) = minval(self%atol)*(rtol/self%rtol)/sizes
      stepper%dense = associated(self%record)
      stepper%max_steps = most_steps
      stepper%max_step = (self%stops(size(self%stops)) - self%stops(1))/10
      call stepper%prepare(self%equations, rtol, atol, status)
   end subroutine prepare

   !> Bring y to this stop and set out again, which makes algebraic states consistent with what follows it.
   recursive subroutine advance(self, stepper, stop, y, status)
      class(controlled_index_t), intent(inout) :: self
      type(automatic_t), intent(inout) :: stepper
      integer, intent(in) :: stop
      real(wp), intent(inout) :: y(:)
      integer, intent(out) :: status

      status = status_ok
      if (stop > 1) then
         do while (stepper%t /= self%stops(stop) .and. status == status_ok)
            call stepper%step(self%equations, self%stops(stop), status)
            if (status == status_ok .and. associated(self%record)) call self%record%add_step(stepper)
            if (status == status_ok) call self%equations%monitor%poll(status)
         end do
         self%reached = stepper%t
         y = stepper%y
      end if
      if (status /= status_ok .or. stop == size(self%stops)) return
      associate (ends => self%stops(stop:stop + 1))
         self%equations%window = ends + [1, -1]*min(8*spacing(maxval(abs(ends))), (ends(2) - ends(1))/2)
      end associate
      call stepper%start(self%equations, self%stops(stop), y, status, resume=stop > 1)
      y = stepper%y
   end subroutine advance

   recursive subroutine add_terms(self, stop, y, total, status)
      class(controlled_index_t), intent(inout) :: self
      integer, intent(in) :: stop
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), intent(inout) :: total(:)
      integer, intent(out) :: status
      integer :: k

      status = status_ok
      do k = 1, size(self%terms)
         if (self%terms(k)%stop /= stop) cycle
         block
            real(wp) :: outputs(self%terms(k)%model%n_out, size(total))

            call self%equations%apply(self%terms(k)%model, self%stops(stop), y, outputs, status)
            if (status /= status_ok) return
            if (allocated(self%terms(k)%targets)) then
               outputs(:, 1) = outputs(:, 1) - self%terms(k)%targets
               call add_residuals(self, outputs, total)
            else
               total = total + self%cost_sign*outputs(1, :)
            end if
         end block
      end do
   end subroutine add_terms

   pure subroutine add_residuals(self, residuals, total)
      class(controlled_index_t), intent(inout) :: self
      real(wp), intent(in) :: residuals(:, :)
      real(wp), intent(inout) :: total(:)

      call add_squares(self%equations%unknowns, residuals, total)
      self%residuals = [self%residuals, residuals(:, 1)]
   end subroutine add_residuals

   pure function periodic_states(self, y) result(states)
      class(controlled_index_t), intent(in) :: self
      real(wp), intent(in) :: y(:)
      real(wp) :: states(size(self%periodic), self%equations%copies)
      integer :: column

      do column = 1, size(states, 2)
         states(:, column) = y((column - 1)*self%equations%block + self%periodic)
      end do
   end function periodic_states
end module dynowrap_controlled_index
