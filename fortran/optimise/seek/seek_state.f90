!> What a run of the method of seeking principal planes knows, and its counted evaluations.
module dynowrap_seek_state
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_principal_axes, only: axes_t
   use dynowrap_status, only: must_unwind, status_ok, status_max_iterations, status_not_finite, status_unbounded
   implicit none (type, external)
   private

   real(wp), parameter :: beyond_reach = 1e100_wp  !! A descent that gets this far is taken to have no end.

   type, public :: seek_settings_t
      real(wp) :: gradient_tolerance = 1e-8_wp
      real(wp) :: estimate = 0              !! Of the minimum. It sizes the step where no eigenvalue is positive.
      real(wp) :: noise = 8*epsilon(1.0_wp) !! The relative error of the objective's values.
      integer :: max_iterations = 1000, max_values = huge(1)
      logical :: joint = .false.            !! A Hessian brings value and gradient, which are then not counted.
      logical :: closing_hessian = .true.   !! Evaluate it once more at the result, uncounted.
      logical :: distrust = .false.         !! Check the result against nearby values: the derivatives may miss a jump.
   end type seek_settings_t

   type, public :: seek_counts_t
      integer :: iterations = 0, values = 0, gradients = 0, hessians = 0
   end type seek_counts_t

   !> After a failure `status` stays as it is, and every evaluation returns at once.
   type, public :: seek_state_t
      class(model_t), pointer :: objective => null()
      class(monitor_t), pointer :: monitor => null()
      type(seek_settings_t) :: settings
      type(seek_counts_t) :: counts
      integer :: status = status_ok
      real(wp), allocatable :: x(:), gradient(:)  !! The best point.
      real(wp) :: value = infinity, first_value = infinity
      logical :: has_gradient = .false.
      real(wp), allocatable :: base(:), base_gradient(:), hessian(:, :)  !! The quadratic model.
      real(wp) :: base_value = infinity
      logical :: has_hessian = .false.            !! If not, it is zero.
      type(axes_t) :: axes
      logical :: rescaled = .false.
   contains
      procedure :: try, move, need_gradient, expand, take_hessian, find_axes
      procedure :: noise, sizes, gradient_errors, clipped, held, predicted_change
   end type seek_state_t
contains
   !> The value at a trial point, or infinity if there is none.
   recursive subroutine try(self, x, value)
      class(seek_state_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: value
      real(wp) :: y(1)
      integer :: status

      value = infinity
      if (self%status == status_ok) call self%monitor%poll(self%status)
      if (self%status /= status_ok .or. .not. all(abs(x) <= huge(x))) return
      self%counts%values = self%counts%values + 1
      call self%objective%evaluate(x, y, status)
      if (status == status_ok) value = y(1)
      if (self%counts%values >= self%settings%max_values) self%status = status_max_iterations
      if (must_unwind(status)) self%status = status
   end subroutine try

   subroutine move(self, x, value)
      class(seek_state_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), value

      self%x = x
      self%value = value
      self%has_gradient = .false.
      if (self%status /= status_ok .or. value >= self%first_value) return
      if (value < -beyond_reach*max(1.0_wp, abs(self%first_value))) self%status = status_unbounded
      if (any(abs(x) > beyond_reach .and. abs(x) > abs(self%base))) self%status = status_unbounded
   end subroutine move

   !> The gradient at the best point. If it is not finite, the point retreats towards the base until it is.
   recursive subroutine need_gradient(self, counted)
      class(seek_state_t), intent(inout) :: self
      logical, intent(in) :: counted
      integer, parameter :: retreats = 30
      real(wp) :: x(size(self%x)), row(1, size(self%x)), y(1), value
      integer :: attempt, status

      if (self%has_gradient .or. self%status /= status_ok) return
      x = self%x
      value = self%value
      do attempt = 0, retreats
         if (counted) self%counts%gradients = self%counts%gradients + 1
         call self%objective%jacobian(x, y, row, status)
         if (status == status_ok .and. value < infinity) then
            call self%move(x, value)
            self%gradient = row(1, :)
            self%has_gradient = .true.
            return
         end if
         if (must_unwind(status) .or. all(x == self%base)) exit
         x = (x + self%base)/2
         call self%try(x, value)
         if (self%status /= status_ok) return
      end do
      self%status = merge(status, status_not_finite, status /= status_ok)
   end subroutine need_gradient

   !> Make the best point the base of a new quadratic model.
   recursive subroutine expand(self)
      class(seek_state_t), intent(inout) :: self

      call self%need_gradient(counted=.not. self%settings%joint)
      if (self%status /= status_ok) return
      self%base = self%x
      self%base_value = self%value
      self%base_gradient = self%gradient
      self%counts%hessians = self%counts%hessians + 1
      call self%take_hessian()
   end subroutine expand

   !> Where the Hessian is not finite the model is linear, which still gives a descent.
   recursive subroutine take_hessian(self)
      class(seek_state_t), intent(inout) :: self
      integer :: status

      call self%objective%hessian(self%x, [1.0_wp], self%hessian, status)
      if (must_unwind(status)) self%status = status
      self%has_hessian = status == status_ok
      if (self%has_hessian) self%has_hessian = all(abs(self%hessian) <= huge(1.0_wp))
      if (.not. self%has_hessian) self%hessian = 0
   end subroutine take_hessian

   subroutine find_axes(self, held)
      class(seek_state_t), intent(inout) :: self
      logical, intent(in) :: held(:)

      if (self%status == status_ok) call self%axes%find(self%hessian, held, self%rescaled, self%status)
   end subroutine find_axes

   !> Values that differ by less than this cannot be ordered.
   pure real(wp) function noise(self)
      class(seek_state_t), intent(in) :: self

      noise = self%settings%noise*abs(self%value)
   end function noise

   pure function sizes(self)
      class(seek_state_t), intent(in) :: self
      real(wp) :: sizes(size(self%x))

      sizes = max(abs(self%x), self%objective%typical)
   end function sizes

   !> What rounding, or the truncation of differences, may put into each component near a minimum.
   pure function gradient_errors(self) result(errors)
      class(seek_state_t), intent(in) :: self
      real(wp) :: errors(size(self%x)), scales(size(self%x)), accuracy
      integer :: j

      scales = self%sizes()
      accuracy = 2*self%settings%noise
      if (.not. self%objective%exact) accuracy = max(accuracy, 10*epsilon(accuracy)**(2.0_wp/3))
      errors = [(accuracy*sum(abs(self%hessian(:, j))*scales), j=1, size(errors))]
   end function gradient_errors

   pure function clipped(self, x)
      class(seek_state_t), intent(in) :: self
      real(wp), intent(in) :: x(:)
      real(wp) :: clipped(size(x))

      clipped = merge(self%objective%lower, merge(self%objective%upper, x, x > self%objective%upper), &
                      x < self%objective%lower)
   end function clipped

   !> The variables of the best point that are fixed, or that this gradient presses against a bound.
   pure function held(self, gradient)
      class(seek_state_t), intent(in) :: self
      real(wp), intent(in) :: gradient(:)
      logical :: held(size(gradient))

      associate (at_lower => self%x <= self%objective%lower, at_upper => self%x >= self%objective%upper)
         held = (at_lower .and. (at_upper .or. gradient > 0)) .or. (at_upper .and. gradient < 0)
      end associate
   end function held

   !> From the base to x, by the quadratic model.
   pure real(wp) function predicted_change(self, x)
      class(seek_state_t), intent(in) :: self
      real(wp), intent(in) :: x(:)
      real(wp) :: offset(size(x))

      offset = x - self%base
      predicted_change = dot_product(self%base_gradient + matmul(self%hessian, offset)/2, offset)
   end function predicted_change
end module dynowrap_seek_state
